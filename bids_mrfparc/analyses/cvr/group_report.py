"""The vasoreactivity sections of the group's report."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from bids_mrfparc.derivatives.tables import read_frame
from bids_mrfparc.reports import charts
from bids_mrfparc.reports.page import Section, draw, variant_title
from bids_mrfparc.wording import counted

from .report import COLORS, LABELS
from .tables import TYPES

_TABLE, _SUMMARY = "group/group_cvr.tsv", "group/group_cvrsummary.tsv"
_SHOWN = {
    **{name: LABELS[name] for name in ("cvr", "deltabold", "baseperf", "deltaperf")},
    "cvr_per_mmhg": "Reactivity (%/mmHg)",
    "r_squared": LABELS["rsquared"],
}


def group_sections(root: Path, record: dict[str, Any]) -> list[Section]:
    table, summary = (read_frame(root / name, types=TYPES) for name in (_TABLE, _SUMMARY))

    sections = []
    for variant, rows in table.groupby("variant"):
        people = rows[(rows["method"] == "jde") & (rows["tissue"] == "grey")].to_dict("records")
        for person in people:
            person["has_page"] = (root / f"{person['participant_id']}.html").exists()
        own = summary[summary["variant"] == variant]
        context = {
            "people": people,
            "measures": {
                label: {
                    (row["tissue"], row["method"]): row
                    for row in own[own["measure"] == name].to_dict("records")
                }
                for name, label in _SHOWN.items()
                if name in set(own["measure"])
            },
            "tissues": draw(
                "cvr",
                "Each participant's median in grey and white matter outside the lesion. "
                "Arbitrary units (a.u.) compare only within one scanner and protocol.",
                partial(_boxes, rows),
            ),
        }
        n_people = rows["participant_id"].nunique()
        facts = {"Participants": f"{n_people}, with {counted(len(people), 'result')}"}
        warnings = []
        if flagged := sum(person["warnings"] > 0 for person in people):
            warnings.append(
                f"Results with warnings on their participant's page: {flagged} of {len(people)}."
            )
        title = variant_title("Vasoreactivity", variant, table["variant"].nunique())
        sections.append(Section(title, "cvr_group.html", context, warnings, facts))
    return sections


def _boxes(rows: pd.DataFrame) -> Iterator[Figure]:
    healthy = rows[rows["tissue"] != "lesion"]
    for name, label in _SHOWN.items():
        if healthy[name].notna().any():
            values = healthy.pivot_table(name, "participant_id", ["tissue", "method"])
            names = [f"{tissue}, {method.upper()}" for tissue, method in values]
            yield charts.boxes(values, names, "", label, COLORS["jde"], zero=False)
