"""The lag sections of the group's report."""

from pathlib import Path
from typing import Any

from bids_mrfparc.derivatives.tables import group_table
from bids_mrfparc.reports.page import Section, variant_title

from .tables import TYPES


def group_sections(root: Path, record: dict[str, Any]) -> list[Section]:
    n_variants = len(record["Variants"]["lag"])
    return [_section(root, record, variant, n_variants) for variant in range(1, n_variants + 1)]


def _section(root: Path, record: dict[str, Any], variant: int, n_variants: int) -> Section:
    rows = group_table(root, record, "lag", variant, TYPES)
    people = rows.to_dict("records")
    for person in people:
        person["has_page"] = (root / f"{person['participant_id']}.html").exists()
    networks, across = group_table(root, record, "lagnetworks", variant), []
    if len(networks):
        keys, measures = ["index", "name", "color"], ["delay_s", "difference_s", "late_share"]
        each = networks.groupby([*keys, "participant_id"])[measures].mean().groupby(keys)
        table = each.mean().join(each.std(), rsuffix="_sd").assign(n=each["delay_s"].count())
        across = table.reset_index().to_dict("records")
    facts = {
        "Participants": str(rows["participant_id"].nunique()),
        "With a late territory": str(rows["participant_id"][rows["late_ml"] > 0].nunique()),
    }
    title = variant_title("Haemodynamic lag", variant, n_variants)
    return Section(title, "lag_group.html", {"people": people, "networks": across}, [], facts)
