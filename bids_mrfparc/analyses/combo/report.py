"""The combo section of a participant's report."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import ndimage

from bids_mrfparc.derivatives.records import Record
from bids_mrfparc.formats.names import File
from bids_mrfparc.reports.page import Section, draw
from bids_mrfparc.reports.panels import Panel
from bids_mrfparc.reports.slices import Cut, overlay, slice_row
from bids_mrfparc.reports.volumes import Volumes, lesion_fact
from bids_mrfparc.spaces.domain import as_volume
from bids_mrfparc.spaces.grid import Volume
from bids_mrfparc.wording import counted

from . import charts
from .methods.combo import ROBUST
from .methods.seeds import FOOT_WITHIN_MM
from .tables import combo_tables

# The least value that is shown: p < 0.001; any win; and a share of the combo map's peak.
_FLOORS = {"task": 3.0, "spontaneous": 1.0, "combo": 0.4}
_ELECTRODE_WITHIN_MM = 6  # of a slice that shows it
_MAPS_CAPTION = (
    "Brighter is stronger. The task map is shown from p < 0.001, uncorrected, the spontaneous map "
    "where its network wins, and the combo map from 40% of its peak. "
    "Inside the lesion (cyan), they use its own signal."
)
_ELECTRODES_CAPTION = (
    " Electrodes near the slice are green if positive for this condition, and white if not."
)
_ROC_CAPTION = "Each map against stimulation. The higher a curve, the better."


def participant_section(record: Record) -> Section:
    """Each condition's maps, and how they compare with stimulation."""
    volumes, tables = Volumes(record, desc="combo"), combo_tables(record)
    electrodes = record.content.get("Electrodes")
    caption = _MAPS_CAPTION + _ELECTRODES_CAPTION if electrodes else _MAPS_CAPTION
    contrasts, pictures = [], {}
    for i, (label, facts) in enumerate(record["Contrasts"].items()):
        rows, curves = (_of_condition(tables[name], facts["Condition"]) for name in ("maps", "roc"))
        pictures[f"maps{i}"] = draw(f"combo{label}", caption, partial(_maps, volumes, label, facts))
        if len(curves):
            figures = partial(charts.roc_curves, curves)
            pictures[f"roc{i}"] = draw(f"roc{label}", _ROC_CAPTION, figures)
        contrasts.append(
            facts | {"rows": rows.to_dict("records"), "words": _weight_in_words(facts)}
        )
    overview = {
        "Lesion": lesion_fact(record),
        "Conditions": ", ".join(contrast["Condition"] for contrast in contrasts) or "none",
        "Stimulation": counted(len(electrodes), "tested electrode") if electrodes else "none",
        "Made": record["Made"][:10],
    }
    title, context = f"Combo mapping ({record.title})", {"contrasts": contrasts, **pictures}
    return Section(title, "combo.html", context, record["Warnings"], overview)


def native_figures(maps: list[File]) -> list[File]:
    """The combo maps. A condition that has none, such as the foot, shows its task map."""
    combined = {file.get("contrast") for file in maps if file.get("desc") == "combo"}
    return [f for f in maps if f.get("desc") == "combo" or f.get("contrast") not in combined]


def _of_condition(table: pd.DataFrame, condition: str) -> pd.DataFrame:
    return table[table["condition"] == condition] if len(table) else table


def _weight_in_words(facts: dict[str, Any]) -> str:
    if "combo" not in facts["Maps"]:
        if facts["Part"] == "foot":
            return "The foot gets only a task map: at rest it cannot be told from the hand."
        return "There is no spontaneous map to blend the task map with. The warnings say why."
    strength = "strong" if facts["Robustness"] >= ROBUST else "weak"
    return (
        f"The task map is {strength} ({facts['Robustness']:.1f}, where {ROBUST:g} counts as "
        f"robust). So it makes up {facts['Weight']:.0%} of the combo map, "
        f"and the spontaneous map {1 - facts['Weight']:.0%}."
    )


def _maps(volumes: Volumes, label: str, facts: dict[str, Any]) -> Iterator[Figure]:
    names = [name for name in _FLOORS if name in facts["Maps"]]
    maps = {name: as_volume(volumes.map("statmap", contrast=label, desc=name)) for name in names}
    lesion = volumes.volume("lesion")
    peak = _peak(maps[names[-1]], lesion, facts)
    axial, coronal = Cut(2, peak[2]), Cut(1, peak[1])
    if len(names) > 1:
        rows = [([cut] * len(names), names) for cut in (axial, coronal)]
    else:
        rows = [([axial, coronal, Cut(2, peak[2] - 8)], names * 3)]
    for cuts, titles in rows:
        figure, panels = slice_row(cuts, titles, volumes.background, lesion)
        for panel, cut, name in zip(panels, cuts, titles, strict=True):
            top = maps[name].data[~lesion.data].max()
            floor = _FLOORS[name] * top if name == "combo" else _FLOORS[name]
            shown = np.ma.masked_less_equal(cut.sample(maps[name]), floor)
            overlay(panel, cut, shown, cmap="autumn", vmin=floor, vmax=max(top, 2 * floor))
            _mark_electrodes(panel, cut, volumes.record.content.get("Electrodes", []), facts)
        yield figure


def _peak(values: Volume, lesion: Volume, facts: dict[str, Any]) -> np.ndarray:
    """The centre of the strongest patch outside the lesion, where the area is expected."""
    x = values.grid.coordinates()[:, 0].reshape(values.grid.shape)
    allowed = ~lesion.data
    if side := facts["ExpectedHemisphere"]:
        allowed &= x < 0 if side == "left" else x > 0
    if facts["Part"] == "hand":
        allowed &= np.abs(x) >= FOOT_WITHIN_MM
    smoothed = ndimage.gaussian_filter(values.data * allowed, 4 / values.grid.zooms)
    return values.grid.coordinates(np.array([smoothed.argmax()]))[0]


def _mark_electrodes(
    panel: Panel, cut: Cut, electrodes: list[dict[str, Any]], facts: dict[str, Any]
) -> None:
    condition = facts["Condition"].lower()
    # A condition may be named by its task and its trial type, as in tapping_on.
    names = {facts["Part"], condition, *condition.split("_", 1)}
    for electrode in electrodes:
        position = electrode["Position"]
        if abs(position[cut.axis] - cut.mm) <= _ELECTRODE_WITHIN_MM:
            panel.plot(
                position[0],
                position[cut.axes[1]],
                "o",
                markersize=4.5,
                markerfacecolor="#00e676" if names & set(electrode["Responses"]) else "white",
                markeredgecolor="black",
                zorder=7,
                scalex=False,
                scaley=False,
            )
