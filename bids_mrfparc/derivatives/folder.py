"""The files at the top of the output folder."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from bids_mrfparc import __version__
from bids_mrfparc.analysis import Analysis
from bids_mrfparc.errors import refusal
from bids_mrfparc.formats.sidecars import read_json

from .files import write_json, write_text
from .staging import adding

FORMAT_VERSION = 1
PROGRAM = "bids-mrfparc"
# The turns of the jobs that write at the top of a folder, and in logs/.
TOP, LOGS = "top", "logs"

# What BIDS has no name for yet. Each analysis adds its own.
_IGNORED = (
    "*.html",
    "*_summary.pdf",
    "figures",
    "log",
    "logs",
    "/group",
    "*_qc.npz",
    "*_statmap.*",
    "*_space-fs*",  # Maps on a surface.
    "/tpl-fs*",
)

_README = """\
These are results of bids-mrfparc: each participant's own functional maps, around their lesion.
This is research software, not a medical device.

Start with sub-<label>_summary.pdf, which is one page. sub-<label>.html adds a viewer and all
details, and group.html covers the cohort.
In sub-<label>/func, *_dseg.nii.gz holds the labels and *_dseg.tsv their names and measures.
Label 0 inside a lesion means "not assessed", never "no function".
In sub-<label>/perf, *_desc-uncoupled_mask.nii.gz marks where the vessels do not react, so that
BOLD may miss function.
logs/CITATION.md describes the methods.
"""


def read_description(output_dir: Path) -> dict[str, Any]:
    """The folder's description, empty if it has none. Refuses a foreign or too new folder."""
    path = output_dir / "dataset_description.json"
    if not path.exists():
        return {}
    description = read_json(path)
    version = description.get("OutputFormatVersion")
    if not isinstance(version, int):
        cause = f"the output folder holds a dataset that {PROGRAM} did not write."
        raise refusal(
            cause, "Give a folder of its own, such as derivatives/mrfparc.", folder=output_dir
        )
    if version > FORMAT_VERSION:
        cause = (
            f"the output folder has format {version}, "
            f"and this release knows formats up to {FORMAT_VERSION}."
        )
        raise refusal(cause, f"Upgrade {PROGRAM}.", folder=output_dir)
    return description


def describe_folder(
    output_dir: Path, links: Mapping[str, Path], analyses: Sequence[Analysis]
) -> None:
    """Write the description, README and .bidsignore, keeping what others added."""
    with adding(output_dir, TOP) as stage:
        _describe(output_dir, stage, links)
        _ignore(output_dir, stage, analyses)


def update_bidsignore(output_dir: Path, analyses: Sequence[Analysis]) -> None:
    """For reports on an older folder, whose list does not know all that they write."""
    with adding(output_dir, TOP) as stage:
        _ignore(output_dir, stage, analyses)


def _describe(output_dir: Path, stage: Path, links: Mapping[str, Path]) -> None:
    old = read_description(output_dir)
    description = {
        "Name": "Patient-specific functional networks",
        **old,
        "BIDSVersion": "1.11.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": PROGRAM, "Version": __version__}],
        "OutputFormatVersion": FORMAT_VERSION,
        "DatasetLinks": old.get("DatasetLinks", {})
        | {name: root.as_uri() for name, root in links.items()},
    }
    if description != old:
        write_json(stage / "dataset_description.json", description)
    if not (output_dir / "README").exists():
        write_text(stage / "README", _README)


def _ignore(output_dir: Path, stage: Path, analyses: Sequence[Analysis]) -> None:
    path = output_dir / ".bidsignore"
    wanted = [*_IGNORED, *(line for analysis in analyses for line in analysis.ignored)]
    lines = path.read_text().splitlines() if path.exists() else []
    if missing := [line for line in dict.fromkeys(wanted) if line not in lines]:
        write_text(stage / path.name, "\n".join([*lines, *missing]) + "\n")
