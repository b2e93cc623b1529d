"""The flags of the networks analysis."""

from argparse import Namespace
from dataclasses import dataclass

from bids_mrfparc.flags import AddFlag, number

from .methods.model import LIMITS, METHODS, Model, check_model

DEFAULT_METHODS = ("atlas", "liu", "mrf", "softmrf")


@dataclass(frozen=True)
class NetworksOptions:
    methods: tuple[str, ...]
    reliability: bool
    model: Model


def add_options(add: AddFlag) -> None:
    add(
        "--methods",
        nargs="+",
        choices=METHODS,
        default=DEFAULT_METHODS,
        help=f"default: {' '.join(DEFAULT_METHODS)}",
    )
    add(
        "--reliability",
        action="store_true",
        help="also fit each half of the data, for Dice and held-out homogeneity",
    )
    for name, metavar, text in (
        ("beta", "B", "offset in the prior of mrf; lower is smoother"),
        ("sweeps", "N", "label fields in each vote of mrf"),
        ("retention", "SHARE", "stop when this share of voxels keeps its label"),
        ("liu_confidence", "RATIO", "confidence above which liu trusts a voxel"),
    ):
        flag = "--" + name.replace("_", "-")
        add(flag, **number(getattr(Model, name), *LIMITS[name], metavar, text))
    add(
        "--neighbors",
        type=int,
        choices=[6, 18, 26],
        default=Model.neighbors,
        help="18 and 26 weigh by inverse distance (default: %(default)s)",
    )


def read_options(args: Namespace) -> NetworksOptions:
    model = Model(args.beta, args.sweeps, args.retention, args.neighbors, args.liu_confidence)
    methods = tuple(method for method in METHODS if method in args.methods)
    return NetworksOptions(methods, args.reliability, check_model(model))
