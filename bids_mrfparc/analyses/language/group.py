"""The group's table of sides, and its section of the group's report."""

from pathlib import Path
from typing import Any

from bids_mrfparc.derivatives.tables import group_table
from bids_mrfparc.group.cohort import StoredResult, stack
from bids_mrfparc.group.tables import Contribution, GroupTable
from bids_mrfparc.reports.page import Section, variant_title

from .tables import COLUMNS, TYPES

_SIDES = ("left", "right", "bilateral", "uncertain")


def summarise_language(results: list[StoredResult]) -> Contribution:
    columns = {"evidence" if name == "source" else name: text for name, text in COLUMNS.items()}
    table = GroupTable(stack(results, "laterality"), "Every result's side of language.", columns)
    return Contribution({"language": table})


def group_sections(root: Path, record: dict[str, Any]) -> list[Section]:
    sections, n_variants = [], len(record["Variants"].get("language", []))
    for variant in range(1, n_variants + 1):
        table = group_table(root, record, "language", variant, TYPES)
        if not len(table):
            continue
        # Each result's last row is that of all its sources and regions.
        overall = table.drop_duplicates("source", keep="last")
        context = {
            "rows": overall.to_dict("records"),
            "pages": {who for who in overall["participant_id"] if (root / f"{who}.html").exists()},
        }
        facts = {side.capitalize(): str((overall["side"] == side).sum()) for side in _SIDES}
        title = variant_title("Side of language", variant, n_variants)
        sections.append(Section(title, "language_group.html", context, [], facts))
    return sections
