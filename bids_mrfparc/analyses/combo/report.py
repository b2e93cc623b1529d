"""The combo section of a participant's report."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import ndimage

from bids_mrfparc.derivatives.records import Record
from bids_mrfparc.formats.names import File
from bids_mrfparc.reports.page import Section, draw
from bids_mrfparc.reports.slices import Cut, overlay, slice_row
from bids_mrfparc.reports.volumes import Volumes, lesion_fact
from bids_mrfparc.spaces.domain import as_volume
from bids_mrfparc.spaces.grid import Volume

from . import charts
from .methods.combo import FOOT_WITHIN_MM, ROBUST
from .tables import combo_tables

# The least value that is shown: p < 0.001; any win; and a share of the combo map's peak.
_FLOORS = {"task": 3.0, "spontaneous": 1.0, "combo": 0.4}
_ELECTRODE_MM = 6


def participant_section(record: Record) -> Section:
    volumes, tables = Volumes(record, desc="combo"), combo_tables(record)
    contrasts = []
    pictures = {}
    for i, (label, facts) in enumerate(record["Contrasts"].items()):
        rows, curves = (
            t[t["condition"] == facts["Condition"]] if len(t) else t for t in tables.values()
        )
        caption = (
            "Brighter is stronger. The task map is shown from p < 0.001, uncorrected, the spontaneous map where its "
            "network wins, and the combo map from 40% of its peak. Inside the lesion (cyan), they use its own signal."
        )
        if "Electrodes" in record.content:
            caption += " Electrodes near the slice are green if positive for this condition, and white if not."
        pictures[f"maps{i}"] = draw(f"combo{label}", caption, partial(_maps, volumes, label, facts))
        if len(curves):
            caption = "Each map against stimulation. The higher a curve, the better."
            pictures[f"roc{i}"] = draw(f"roc{label}", caption, partial(charts.roc_curves, curves))
        contrasts.append(
            facts | {"rows": rows.to_dict("records"), "words": _weight_in_words(facts)}
        )
    facts = {
        "Lesion": lesion_fact(record),
        "Conditions": ", ".join(contrast["Condition"] for contrast in contrasts) or "none",
        "Stimulation": f"{len(record['Electrodes'])} tested electrodes"
        if "Electrodes" in record.content
        else "none",
        "Made": record["Made"][:10],
    }
    context = {"contrasts": contrasts, **pictures}
    return Section(
        f"Combo mapping ({record.title})", "combo.html", context, record["Warnings"], facts
    )


def native_figures(maps: list[File]) -> list[File]:
    """The combo maps. A condition that has none, such as the foot, shows its task map."""
    combined = {file.get("contrast") for file in maps if file.get("desc") == "combo"}
    return [f for f in maps if f.get("desc") == "combo" or f.get("contrast") not in combined]


def _weight_in_words(facts: dict[str, Any]) -> str:
    if "combo" not in facts["Maps"]:
        if facts["Part"] == "foot":
            return "The foot gets only a task map: at rest it cannot be told from the hand."
        return "There is no spontaneous map to blend the task map with. The warnings say why."
    strength = "strong" if facts["Robustness"] >= ROBUST else "weak"
    return (
        f"The task map is {strength} ({facts['Robustness']:.1f}, where {ROBUST:g} counts as robust). So it makes up "
        f"{facts['Weight']:.0%} of the combo map, and the spontaneous map {1 - facts['Weight']:.0%}."
    )


def _maps(volumes: Volumes, label: str, facts: dict[str, Any]) -> Iterator[Figure]:
    names = [name for name in _FLOORS if name in facts["Maps"]]
    maps = {name: as_volume(volumes.map("statmap", contrast=label, desc=name)) for name in names}
    lesion = volumes.volume("lesion")
    peak = _peak(maps[names[-1]], lesion, facts)
    cuts = [Cut(2, peak[2]), Cut(1, peak[1])]
    rows = [[(cut, name) for name in names] for cut in cuts]
    for row in rows if len(names) > 1 else [rows[0] + rows[1] + [(Cut(2, peak[2] - 8), names[0])]]:
        figure, axes = slice_row(
            [cut for cut, _ in row], [name for _, name in row], volumes.background, lesion
        )
        for ax, (cut, name) in zip(axes, row, strict=True):
            top = maps[name].data[~lesion.data].max()
            floor = _FLOORS[name] * (top if name == "combo" else 1)
            shown = np.ma.masked_less_equal(cut.sample(maps[name]), floor)
            overlay(ax, cut, shown, cmap="autumn", vmin=floor, vmax=max(top, 2 * floor))
            _mark_electrodes(ax, cut, volumes.record.content.get("Electrodes", []), facts)
        yield figure


def _peak(values: Volume, lesion: Volume, facts: dict[str, Any]) -> np.ndarray:
    """The centre of the strongest patch outside the lesion, on the expected side. For the hand, off the midline."""
    x = values.grid.coordinates()[:, 0].reshape(values.grid.shape)
    allowed = ~lesion.data & {"left": x < 0, "right": x > 0}.get(facts["ExpectedHemisphere"], True)
    allowed &= np.abs(x) >= FOOT_WITHIN_MM * (facts["Part"] == "hand")
    smoothed = ndimage.gaussian_filter(values.data * allowed, 4 / values.grid.zooms)
    return values.grid.coordinates(np.array([smoothed.argmax()]))[0]


def _mark_electrodes(
    ax: Axes, cut: Cut, electrodes: list[dict[str, Any]], facts: dict[str, Any]
) -> None:
    condition = facts["Condition"].lower()
    for electrode in electrodes:
        position = electrode["Position"]
        if abs(position[cut.axis] - cut.mm) <= _ELECTRODE_MM:
            positive = {facts["Part"], condition, *condition.split("_", 1)} & set(
                electrode["Responses"]
            )
            style = {
                "markerfacecolor": "#00e676" if positive else "white",
                "markeredgecolor": "black",
            }
            ax.plot(
                position[0],
                position[cut.axes[1]],
                "o",
                markersize=4.5,
                zorder=7,
                scalex=False,
                scaley=False,
                **style,
            )
