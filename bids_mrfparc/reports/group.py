"""The group's page."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from bids_mrfparc.analyses.combo import group_report as combo_group
from bids_mrfparc.analyses.cvr import group_report as cvr_group
from bids_mrfparc.analyses.networks import group_report as networks_group
from bids_mrfparc.derivatives.tables import GROUP_RECORD
from bids_mrfparc.errors import refusal
from bids_mrfparc.formats.sidecars import read_json

from .page import Section, paragraphs, save_pictures, write_page

# Each analysis makes its own sections from the group's tables.
SECTIONS: list[Callable[[Path, dict[str, Any]], list[Section]]] = [
    networks_group.group_sections,
    combo_group.group_sections,
    cvr_group.group_sections,
]


def group_report(output_dir: Path) -> Path:
    if not (output_dir / GROUP_RECORD).exists():
        raise refusal(
            "there are no group tables yet.",
            "Run the group level without --reports-only.",
            folder=output_dir,
        )
    record = read_json(output_dir / GROUP_RECORD)
    sections = [section for make in SECTIONS for section in make(output_dir, record)]
    warnings = record["Warnings"] + [
        f"sub-{label} is left out: {why}" for label, why in record["LeftOut"].items()
    ]
    save_pictures(output_dir / "group" / "figures", "group", sections)
    return write_page(
        output_dir / "group.html",
        "Group results",
        sections,
        paragraphs(record["MethodsText"]),
        warnings=warnings,
    )
