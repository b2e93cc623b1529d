"""The command line of `bids-mrfparc`."""

import argparse
import math
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from bids_mrfparc import __version__
from bids_mrfparc.settings import (
    ANALYSES,
    DEFAULT_METHODS,
    METHODS,
    STRATEGIES,
    ComboOptions,
    Denoising,
    LesionOptions,
    Model,
)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="bids-mrfparc",
        usage="%(prog)s BIDS_DIR OUTPUT_DIR {participant,group} [options]",
        description="Refine an atlas of functional networks to each patient's own fMRI, leaving the lesion out. "
        "This is research software, not a medical device.",
        epilog="Exit codes: 0 all done; 1 a participant failed (the others still finish); 2 wrong usage.",
        allow_abbrev=False,
    )
    parser.add_argument(
        "bids_dir",
        metavar="BIDS_DIR",
        type=_folder,
        help="a raw dataset, whose derivatives/ is searched, or a derivatives dataset",
    )
    parser.add_argument("output_dir", metavar="OUTPUT_DIR", type=_path, help="where the results go")
    parser.add_argument(
        "level", choices=["participant", "group"], help="group reads only OUTPUT_DIR"
    )

    add = _group(parser, "selection")
    add("--participant-label", **_labels("sub"), help="default: all")
    add("--session-label", "--session-id", **_labels("ses"), help="default: all")
    add("-t", "--task-id", **_labels("task"), help="default: all")
    add(
        "--space",
        type=_space,
        help="the runs' template or surface (default: MNI152NLin6Asym, MNI152NLin2009cAsym, other volumes, fsLR, "
        "fsaverage5)",
    )
    add(
        "--bids-filter-file",
        type=_path,
        metavar="FILE",
        help='JSON with a pybids query under "bold"',
    )
    add(
        "-d",
        "--derivatives",
        nargs="+",
        action="extend",
        default=[],
        type=_derivative,
        metavar="[NAME=]PATH",
        help="more datasets to search, before the others",
    )
    add(
        "--per-run",
        action="store_true",
        help="map each run alone, and do not join a session's runs",
    )

    add = _group(parser, "work")
    add(
        "--analyses",
        nargs="+",
        choices=ANALYSES,
        default=[],
        help="default: each that the data allow",
    )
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
    add(
        "--preprocess",
        choices=["auto", "always", "never"],
        default="auto",
        help="auto (default) preprocesses the raw runs that have no derivatives",
    )

    add = _group(parser, "atlas")
    add(
        "--atlas",
        default="Yeo17",
        metavar="NAME_OR_FILE",
        help="Yeo17 (default), Yeo7, a label file, or once fetched, Yeo17FreeSurfer or Schaefer100 to Schaefer1000",
    )
    add(
        "--atlas-labels",
        type=_path,
        metavar="FILE",
        help="names and colours: a BIDS TSV, a CSV or a FreeSurfer table",
    )

    add = _group(parser, "lesion")
    add(
        "--lesion",
        choices=["auto", "require", "ignore"],
        default=LesionOptions.policy,
        help="auto warns of a missing mask, and require refuses the participant",
    )
    add(
        "--lesion-dir",
        type=_folder,
        metavar="DIR",
        help="a folder of masks whose names hold the participants' labels",
    )
    add(
        "--lesion-labels",
        nargs="+",
        type=int,
        default=[],
        metavar="N",
        help="the mask's values that are lesion (default: all but 0)",
    )
    add("--lesion-dilate", **_number(LesionOptions.dilate, 0, 50, "MM", "widen the lesion"))

    add = _group(parser, "denoising")
    add(
        "--denoise",
        choices=STRATEGIES,
        default=Denoising.strategy,
        help="the nuisance regressors (default: %(default)s)",
    )
    add(
        "--bandpass",
        nargs=2,
        type=_ranged(float, 0, math.inf),
        default=Denoising.bandpass,
        metavar=("LOW", "HIGH"),
        help="in Hz; 0 switches that side off (default: 0.01 0.1)",
    )
    add("--smoothing", **_number(Denoising.smoothing, 0, 30, "MM", "FWHM; 0 for none"))
    add(
        "--fd-thresh",
        **_number(Denoising.fd_thresh, 0, 1000, "MM", "censor volumes that moved more; 0 for none"),
    )
    add(
        "--dummy-scans",
        type=_ranged(int, 0, 20_000),
        metavar="N",
        help="volumes to drop from each run's start (default: those that the confounds mark)",
    )
    add(
        "--min-time",
        **_number(Denoising.min_time, 0, 1e6, "SECONDS", "refuse a map from less data"),
    )

    add = _group(parser, "model")
    add(
        "--beta",
        **_number(Model.beta, -100, 100, "B", "offset in the prior of mrf; lower is smoother"),
    )
    add("--sweeps", **_number(Model.sweeps, 1, 10_000, "N", "label fields in each vote of mrf"))
    add(
        "--retention",
        **_number(Model.retention, 0, 1, "SHARE", "stop when this share of voxels keeps its label"),
    )
    add(
        "--neighbors",
        type=int,
        choices=[6, 18, 26],
        default=Model.neighbors,
        help="18 and 26 weigh by inverse distance (default: %(default)s)",
    )
    add(
        "--liu-confidence",
        **_number(
            Model.liu_confidence, 0, 1000, "RATIO", "confidence above which liu trusts a voxel"
        ),
    )
    add(
        "--random-seed",
        **_number(
            Model.random_seed,
            0,
            2**32,
            "N",
            "fixes cvr's sampler and the registration of raw scans",
        ),
    )

    add = _group(parser, "tasks")
    add(
        "--cvr-events",
        type=_path,
        metavar="FILE",
        help="the CO2 blocks of every ASL run, as an events table",
    )
    add(
        "--task-networks",
        nargs="+",
        action="extend",
        default=[],
        type=_task_networks,
        metavar="CONDITION=LABEL[,LABEL]",
        help="the atlas networks, by number or name, of a condition or task",
    )
    add(
        "--no-combo-gsr",
        action="store_true",
        help="keep the global signal in combo mapping's spontaneous maps",
    )
    add(
        "--ecs-column",
        default=ComboOptions.ecs_column,
        metavar="NAME",
        help="the column of *_electrodes.tsv with the results of stimulation (default: %(default)s)",
    )
    add(
        "--ecs-radius",
        **_number(
            ComboOptions.ecs_radius, 0.5, 50, "MM", "the tissue that an electrode speaks for"
        ),
    )

    add = _group(parser, "running")
    add(
        "--nprocs",
        "--n-cpus",
        "--nthreads",
        type=_ranged(int, 1, 4096),
        metavar="N",
        help="CPUs to use (default: those that the job has)",
    )
    add("--omp-nthreads", **_number(1, 1, 4096, "N", "threads for linear algebra in each process"))
    add(
        "--mem",
        "--mem-mb",
        type=_memory,
        metavar="SIZE",
        help="memory to plan for, in MB or as in 8G (default: what the job has)",
    )
    add(
        "-w",
        "--work-dir",
        type=_path,
        metavar="DIR",
        help="keep intermediate results here, for a later run to reuse (default: a temporary folder)",
    )
    add(
        "--use-plugin",
        metavar="NAME_OR_FILE",
        help="SLURM, or a YAML file with Nipype's plugin and plugin_args",
    )
    add(
        "--write-graph",
        action="store_true",
        help="save each participant's workflow graph in OUTPUT_DIR/logs",
    )
    add(
        "--dry-run",
        action="store_true",
        help="list what would be used and every fault found, without reading voxels",
    )
    add("--no-report", action="store_true", help="make no HTML pages")
    add("--reports-only", action="store_true", help="make the pages again from OUTPUT_DIR")
    add(
        "-v",
        "--verbose",
        action="count",
        default=0,
        help="log each step; twice for Nipype's own log",
    )
    add("--version", action="version", version=f"%(prog)s {__version__}")

    add = _group(parser, "accepted from habit")
    add("--notrack", action="store_true", help="nothing is ever tracked")
    add(
        "--skip-bids-validation",
        "--skip-bids-validator",
        action="store_true",
        help="the validator is never run",
    )
    return parser


def _group(parser: argparse.ArgumentParser, title: str) -> Callable[..., None]:
    group = parser.add_argument_group(title)

    def add(*flags: str, **options: Any) -> None:
        dest = group.add_argument(*flags, **options).dest
        if spellings := ["--" + flag[2:].replace("-", "_") for flag in flags if "-" in flag[2:]]:
            options.update(dest=dest, help=argparse.SUPPRESS)
            group.add_argument(*spellings, **options)

    return add


def _labels(entity: str) -> dict[str, Any]:
    def label(text: str) -> str:
        return text.rstrip("/").removeprefix(f"{entity}-")

    return {"nargs": "+", "action": "extend", "default": [], "type": label, "metavar": "LABEL"}


def _number(default: float, low: float, high: float, metavar: str, text: str) -> dict[str, Any]:
    kind = _ranged(type(default), low, high)
    return {
        "type": kind,
        "default": default,
        "metavar": metavar,
        "help": f"{text} (default: {default:g})",
    }


def _ranged(kind: type, low: float, high: float) -> Callable[[str], float]:
    def convert(text: str) -> float:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not low <= value <= high:
            raise argparse.ArgumentTypeError(
                f"{text!r} is not a {'whole ' * (kind is int)}number from {low:g} to {high:g}"
            )
        return value

    return convert


def _path(text: str) -> Path:
    return Path(os.path.abspath(Path(text).expanduser()))  # noqa: PTH100 (a DataLad link must keep its name)


def _folder(text: str) -> Path:
    if not _path(text).is_dir():
        raise argparse.ArgumentTypeError(f"{text} is not a folder. In a container, is it mounted?")
    return _path(text)


def _derivative(text: str) -> tuple[str, Path]:
    named = re.fullmatch(r"([\w.+-]+)=(.+)", text)
    return (
        (named[1], _folder(named[2])) if named and not Path(text).is_dir() else ("", _folder(text))
    )


def _space(text: str) -> str:
    return re.sub(r"[:_]cohort-", "+", text.removeprefix("space-"))


def _task_networks(text: str) -> tuple[str, tuple[str, ...]]:
    condition, _, labels = text.rpartition("=")
    if not condition or not all(labels.split(",")):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not CONDITION=LABEL[,LABEL], as in verbs=14,17"
        )
    return condition, tuple(label.strip() for label in labels.split(","))


def _memory(text: str) -> float:
    """In GB."""
    match = re.fullmatch(r"(\d+\.?\d*)\s*([MGT]?)I?B?", text.upper())
    size = float(match[1]) * {"G": 1, "T": 1024}.get(match[2], 1 / 1024) if match else 0
    if size < 0.1:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not an amount of memory such as 8000 (MB) or 8G"
        )
    return size
