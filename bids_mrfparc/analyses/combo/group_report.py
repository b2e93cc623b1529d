"""The combo sections of the group's report."""

from functools import partial
from pathlib import Path
from typing import Any

from bids_mrfparc.derivatives.tables import group_table
from bids_mrfparc.reports.page import Section, draw, variant_title

from . import charts
from .group import POOLED
from .tables import TYPES


def group_sections(root: Path, record: dict[str, Any]) -> list[Section]:
    """One section for each variant of the settings."""
    sections, variants = [], record["Variants"].get("combo", [])
    for variant in range(1, len(variants) + 1):
        maps, curves, stats = (
            group_table(root, record, name, variant, TYPES) for name in ("combo", "roc", "stats")
        )
        if not len(maps):
            continue
        tests = [
            row
            for row in stats.to_dict("records")
            if row["method"] == "combo" and row["unit"] == POOLED
        ]
        conditions = maps.drop_duplicates(["source", "condition"])
        context = {
            "conditions": conditions.to_dict("records"),
            "tests": tests,
            "pages": {
                who for who in set(maps["participant_id"]) if (root / f"{who}.html").exists()
            },
        }
        if len(curves):
            caption = (
                "All participants' nodes together, for illustration. "
                "The tests compare each participant's own AUC."
            )
            context["roc"] = draw("roc", caption, partial(charts.roc_curves, curves))
        failed = (conditions["no_better_than_noise"] == "true").sum()
        warnings = []
        if failed:
            warnings.append(f"Task maps no better than noise: {failed} of {len(conditions)}.")
        stimulated = 0
        if "auc_all" in maps:
            stimulated = maps.dropna(subset="auc_all")["participant_id"].nunique()
        facts = {
            "Participants": str(maps["participant_id"].nunique()),
            "With stimulation results": str(stimulated),
        }
        title = variant_title("Combo mapping", variant, len(variants))
        sections.append(Section(title, "combo_group.html", context, warnings, facts))
    return sections
