"""The command line of `bids-mrfparc`."""

import argparse
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from bids_mrfparc import __version__
from bids_mrfparc.analyses.registry import ANALYSES
from bids_mrfparc.analysis import Analysis
from bids_mrfparc.flags import AddFlag, folder, number, path, ranged
from bids_mrfparc.settings import STRATEGIES, Denoising, LesionOptions, Settings


def build_parser(analyses: Sequence[Analysis] = ANALYSES) -> argparse.ArgumentParser:
    """The shared flags, and each analysis's own."""
    parser = argparse.ArgumentParser(
        prog="bids-mrfparc",
        usage="%(prog)s BIDS_DIR OUTPUT_DIR {participant,group} [options]",
        description="Refine an atlas of functional networks to each patient's own fMRI, "
        "leaving the lesion out. "
        "This is research software, not a medical device.",
        epilog="Exit codes: 0 all done; 1 a participant failed (the others still finish); "
        "2 wrong usage.",
        allow_abbrev=False,
    )
    parser.add_argument(
        "bids_dir",
        metavar="BIDS_DIR",
        type=folder,
        help="a raw dataset, whose derivatives/ is searched, or a derivatives dataset",
    )
    parser.add_argument("output_dir", metavar="OUTPUT_DIR", type=path, help="where the results go")
    parser.add_argument(
        "level", choices=["participant", "group"], help="group reads only OUTPUT_DIR"
    )

    _add_selection(_group(parser, "selection"))
    _add_work(_group(parser, "work"), [analysis.name for analysis in analyses])
    _add_atlas(_group(parser, "atlas"))
    _add_lesion(_group(parser, "lesion"))
    _add_denoising(_group(parser, "denoising"))
    for analysis in analyses:
        analysis.add_options(_group(parser, f"the analysis {analysis.name}"))
    _add_running(_group(parser, "running"))
    _add_habit(_group(parser, "accepted from habit"))
    return parser


def _add_selection(add: AddFlag) -> None:
    add("--participant-label", **_labels("sub"), help="default: all")
    add("--session-label", "--session-id", **_labels("ses"), help="default: all")
    add("-t", "--task-id", **_labels("task"), help="default: all")
    add(
        "--space",
        type=_space,
        help="the runs' template or surface (default: MNI152NLin6Asym, MNI152NLin2009cAsym, "
        "other volumes, fsLR, "
        "fsaverage5)",
    )
    add(
        "--bids-filter-file",
        type=path,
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


def _add_work(add: AddFlag, names: list[str]) -> None:
    add(
        "--analyses",
        nargs="+",
        choices=names,
        default=[],
        help="default: each that the data allow",
    )
    add(
        "--preprocess",
        choices=["auto", "always", "never"],
        default="auto",
        help="auto (default) preprocesses the raw runs that have no derivatives",
    )
    add(
        "--distortion-correction",
        choices=["auto", "anatomy", "never"],
        default="auto",
        help="for raw runs: auto (default) uses their field maps; anatomy also warps a run that "
        "has none onto the T1w, along its phase-encoding axis",
    )
    add(
        "--random-seed",
        **number(Settings.random_seed, 0, 2**32, "N", "fixes samplers and registrations"),
    )


def _add_atlas(add: AddFlag) -> None:
    add(
        "--atlas",
        default="Yeo17",
        metavar="NAME_OR_FILE",
        help="Yeo17 (default), Yeo7, Yeo17Ribbon, a label file, or once fetched, "
        "Yeo17FreeSurfer or Schaefer100 to Schaefer1000",
    )
    add(
        "--atlas-labels",
        type=path,
        metavar="FILE",
        help="names and colours: a BIDS TSV, a CSV or a FreeSurfer table",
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


def _add_lesion(add: AddFlag) -> None:
    add(
        "--lesion",
        choices=["auto", "require", "ignore"],
        default=LesionOptions.policy,
        help="auto warns of a missing mask, and require refuses the participant",
    )
    add(
        "--lesion-dir",
        type=folder,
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
    add("--lesion-dilate", **number(LesionOptions.dilate, 0, 50, "MM", "widen the lesion"))


def _add_denoising(add: AddFlag) -> None:
    add(
        "--denoise",
        choices=STRATEGIES,
        default=Denoising.strategy,
        help="the nuisance regressors (default: %(default)s)",
    )
    add(
        "--bandpass",
        nargs=2,
        type=ranged(float, 0, math.inf),
        default=Denoising.bandpass,
        metavar=("LOW", "HIGH"),
        help="in Hz; 0 switches that side off (default: 0.01 0.1)",
    )
    add("--smoothing", **number(Denoising.smoothing, 0, 30, "MM", "FWHM; 0 for none"))
    add(
        "--fd-thresh",
        **number(Denoising.fd_thresh, 0, 1000, "MM", "censor volumes that moved more; 0 for none"),
    )
    add(
        "--dummy-scans",
        type=ranged(int, 0, 20_000),
        metavar="N",
        help="volumes to drop from each run's start (default: those that the confounds mark)",
    )
    add(
        "--min-time",
        **number(Denoising.min_time, 0, 1e6, "SECONDS", "refuse a map from less data"),
    )
    add(
        "--lag-correction",
        choices=["auto", "never"],
        default=Settings.lag_correction,
        help="auto (default) shifts the series where blood arrives clearly late or early",
    )


def _add_running(add: AddFlag) -> None:
    add(
        "--nprocs",
        "--n-cpus",
        "--nthreads",
        type=ranged(int, 1, 4096),
        metavar="N",
        help="CPUs to use (default: those that the job has)",
    )
    add("--omp-nthreads", **number(1, 1, 4096, "N", "threads for linear algebra in each process"))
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
        type=path,
        metavar="DIR",
        help="keep intermediate results here, for a later run to reuse (default: "
        "a temporary folder)",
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


def _add_habit(add: AddFlag) -> None:
    add("--notrack", action="store_true", help="nothing is ever tracked")
    add(
        "--skip-bids-validation",
        "--skip-bids-validator",
        action="store_true",
        help="the validator is never run",
    )


def _group(parser: argparse.ArgumentParser, title: str) -> AddFlag:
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


def _derivative(text: str) -> tuple[str, Path]:
    named = re.fullmatch(r"([\w.+-]+)=(.+)", text)
    return (named[1], folder(named[2])) if named and not Path(text).is_dir() else ("", folder(text))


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
