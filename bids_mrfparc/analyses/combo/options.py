"""The flags of combo mapping."""

from argparse import Namespace
from dataclasses import dataclass

from bids_mrfparc.flags import AddFlag, number


@dataclass(frozen=True)
class ComboOptions:
    """`ecs_radius` is in mm."""

    global_signal: bool = True
    ecs_column: str = "ecs"
    ecs_radius: float = 6.0


def add_options(add: AddFlag) -> None:
    add(
        "--no-combo-gsr",
        action="store_true",
        help="keep the global signal in combo mapping's spontaneous maps",
    )
    add(
        "--ecs-column",
        default=ComboOptions.ecs_column,
        metavar="NAME",
        help="the column of *_electrodes.tsv with the results of stimulation "
        "(default: %(default)s)",
    )
    add(
        "--ecs-radius",
        **number(ComboOptions.ecs_radius, 0.5, 50, "MM", "the tissue that an electrode speaks for"),
    )


def read_options(args: Namespace) -> ComboOptions:
    return ComboOptions(not args.no_combo_gsr, args.ecs_column, args.ecs_radius)
