"""The group's page."""

from collections.abc import Sequence
from pathlib import Path

from bids_mrfparc.analysis import Analysis
from bids_mrfparc.derivatives.pages import GROUP, making_pages
from bids_mrfparc.derivatives.tables import GROUP_RECORD
from bids_mrfparc.errors import refusal
from bids_mrfparc.formats.sidecars import read_json

from .page import paragraphs, save_pictures, write_page


def group_report(output_dir: Path, analyses: Sequence[Analysis]) -> Path:
    """Write group.html from the group's tables."""
    if not (output_dir / GROUP_RECORD).exists():
        raise refusal(
            "there are no group tables yet.",
            "Run the group level without --reports-only.",
            folder=output_dir,
        )
    with making_pages(output_dir, GROUP) as stage:
        _write_page(stage, output_dir, analyses)
    return output_dir / "group.html"


def _write_page(stage: Path, output_dir: Path, analyses: Sequence[Analysis]) -> None:
    record = read_json(output_dir / GROUP_RECORD)
    if not record.get("Complete", True):
        raise refusal(
            "a job was stopped while it wrote the group tables.",
            "Run the group level without --reports-only.",
            record=output_dir / GROUP_RECORD,
        )
    present = [analysis for analysis in analyses if record["Variants"].get(analysis.name)]
    sections = [section for a in present for section in a.group_report(output_dir, record)]
    warnings = record["Warnings"] + [
        f"sub-{label} is left out: {why}" for label, why in record["LeftOut"].items()
    ]
    save_pictures(stage / "group" / "figures", "group", sections)
    write_page(
        stage / "group.html",
        "Group results",
        sections,
        paragraphs(record["MethodsText"]),
        present,
        warnings=warnings,
    )
