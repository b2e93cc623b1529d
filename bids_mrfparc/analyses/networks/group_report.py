"""The networks sections of the group's report: the figures and the table of Nandakumar 2018."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bids_mrfparc.derivatives.maps import read_layers, read_map
from bids_mrfparc.derivatives.tables import group_table, paired_values
from bids_mrfparc.reports.charts import boxes
from bids_mrfparc.reports.page import Section, draw, variant_title
from bids_mrfparc.reports.slices import Cut, Palette, add_colorbar, overlay, slice_row
from bids_mrfparc.spaces.domain import as_volume
from bids_mrfparc.spaces.grid import Volume
from bids_mrfparc.spaces.tissue import template_tissue
from bids_mrfparc.wording import counted

from . import charts
from .change_report import group_change_sections
from .tables import TYPES, reliability_by_method

_CUTS = [Cut(2, z) for z in (-8, 12, 32, 48, 60)]


def group_sections(root: Path, record: dict[str, Any]) -> list[Section]:
    sections, variants = [], record["Variants"]["networks"]
    for variant, settings in enumerate(variants, 1):
        names = ("networks", "stats", "concordance", "participants")
        tables = {name: group_table(root, record, name, variant, TYPES) for name in names}
        maps = [entry for entry in record["Maps"] if entry["Variant"] == variant]
        title = variant_title(f"Networks: {settings['atlas']}", variant, len(variants))
        sections.append(_section(root, title, maps, **tables))
    return sections + group_change_sections(root, record)


def _section(
    root: Path,
    title: str,
    maps: list[dict[str, Any]],
    networks: pd.DataFrame,
    stats: pd.DataFrame,
    concordance: pd.DataFrame,
    participants: pd.DataFrame,
) -> Section:
    legend = networks.drop_duplicates("index")
    names = dict(zip(legend["index"], legend["name"], strict=True))
    pairs = (
        list(dict.fromkeys(zip(stats["method"], stats["baseline"], strict=True)))
        if len(stats)
        else []
    )
    # The pictures leave out comparisons among the baselines. The table has them all.
    pairs = [pair for pair in pairs if pair[0] in set(networks["method"])]
    pairs = [pair for pair in pairs if "mrf" in pair[0] and pair != ("softmrf", "liu")] or pairs

    def differences(table: pd.DataFrame, unit: str, measure: str) -> Iterator[Figure]:
        for method, baseline in pairs:
            if {method, baseline} <= set(table["method"]):
                ours, theirs = paired_values(table, unit, measure, method, baseline)
                labels = [names[column] if unit == "index" else column for column in ours]
                color = charts.METHOD_COLORS[baseline]
                yield boxes(
                    ours - theirs,
                    labels,
                    f"{method} − {baseline}",
                    f"Difference in {measure}",
                    color,
                )

    def retention() -> Iterator[Figure]:
        for method, rows in networks[networks["method"] != "atlas"].groupby("method"):
            values = rows.groupby(["participant_id", "index"])["retention"].mean().unstack()
            labels = [names[column] for column in values]
            figure = boxes(
                values, labels, method, "Retention", charts.METHOD_COLORS[method], zero=False
            )
            figure.axes[0].set_xlim(0, 1.02)
            yield figure

    people = participants.to_dict("records")
    for person in people:
        person["has_page"] = (root / f"{person['participant_id']}.html").exists()
    context = {
        "people": people,
        "networks": legend.to_dict("records"),
        "task_stats": stats[stats["measure"] == "concordance"].to_dict("records")
        if len(stats)
        else [],
        "cohesion": draw(
            "cohesion",
            "Each participant's difference in cohesion. Right of the red line, the first method's "
            "networks are more synchronous. Cohesion is measured on the data that were fitted, so "
            "it favours the freest method.",
            lambda: differences(networks, "index", "cohesion"),
        ),
        "reliability": reliability_by_method(networks, by=["participant_id"]),
        "retention": draw(
            "retention",
            "The share of each network's atlas voxels that kept their label.",
            retention,
        ),
        "concordance": draw(
            "concordance",
            "Each participant's difference in task concordance. Right of the red line, the first "
            "method's networks follow the task's activated region more closely.",
            lambda: (
                differences(concordance, "condition", "concordance") if len(concordance) else []
            ),
        ),
        "maps": draw(
            "maps",
            "The most frequent network in each voxel, fainter where participants differ, and "
            "where the lesions lie.",
            lambda: _maps(
                root, maps, Palette(legend["index"].to_numpy(), legend["color"].tolist())
            ),
            wide=True,
        ),
    }
    n = participants["participant_id"].nunique()
    flagged = participants.loc[participants["outlier_in"] != "", "participant_id"].unique()
    warnings = []
    if len(flagged):
        share = f"{len(flagged)} of {n} participants"
        warnings.append(f"Outliers in a quality measure: {share}, shaded in the table.")
    if n == 1:
        warnings.append("One participant is too few for tests, so they are n/a.")
    if len(concordance) and (concordance["independent"] == "false").any():
        warnings.append(
            "Task runs stood in for rest in some results, so concordance is not an independent "
            "test there."
        )
    facts = {
        "Participants": f"{n}, with {counted(len(participants), 'result')}",
        "With a lesion mask": str(
            participants.dropna(subset="lesion_ml")["participant_id"].nunique()
        ),
        "Methods": ", ".join(networks["method"].unique()),
    }
    return Section(title, "networks_group.html", context, warnings, facts)


def _maps(root: Path, maps: list[dict[str, Any]], palette: Palette) -> Iterator[Figure]:
    tissue = template_tissue()
    outline = Volume((tissue.data > 0).astype(np.uint8) * 55, tissue.grid)
    for entry in maps:
        method, path = list(entry["Networks"].items())[-1]
        best, winner = np.array(0.0), np.array(0)
        for label, layer in zip(palette.ids, map(as_volume, read_layers(root / path)), strict=True):
            best, winner = np.maximum(best, layer.data), np.where(layer.data > best, label, winner)
        figure, axes = slice_row(
            _CUTS, ["", "", f"{method} networks in {entry['Space']}", "", ""], outline, None
        )
        for ax, cut in zip(axes, _CUTS, strict=True):
            labels, share = (cut.sample(Volume(values, layer.grid)) for values in (winner, best))
            overlay(ax, cut, palette.paint(labels, np.clip(share, 0, 1)))
        yield figure

        if entry["Lesions"]:
            overlap = as_volume(read_map(root / entry["Lesions"]))
            heights = overlap.grid.coordinates(np.flatnonzero(overlap.data))[:, 2]
            cuts = (
                [Cut(2, z) for z in np.percentile(heights, [10, 30, 50, 70, 90])]
                if len(heights)
                else _CUTS
            )
            figure, axes = slice_row(cuts, ["", "", "Lesion overlap", "", ""], outline, None)
            top = max(100 * float(overlap.data.max()), 1)
            for ax, cut in zip(axes, cuts, strict=True):
                shown = overlay(
                    ax,
                    cut,
                    np.ma.masked_equal(100 * cut.sample(overlap), 0),
                    cmap="plasma",
                    vmin=0,
                    vmax=top,
                )
            add_colorbar(figure, shown, "% of participants")
            yield figure
