"""The lag section of a participant's report."""

from functools import cached_property

import numpy as np
from matplotlib.figure import Figure

from bids_mrfparc.derivatives.records import Record
from bids_mrfparc.reports.page import Section, draw
from bids_mrfparc.reports.slices import Cut, add_colorbar, overlay, slice_row
from bids_mrfparc.reports.volumes import Volumes, lesion_fact
from bids_mrfparc.spaces.domain import as_volume
from bids_mrfparc.spaces.grid import Volume

from .tables import network_table

_EVIDENCE = {
    "rest": "the brain's own slow signal",
    "events": "a breath-hold or gas challenge, by its events",
    "trace": "a breath-hold or gas challenge, by its CO2 trace",
}
_LEVELS_MM = np.array([-8.0, 14.0, 36.0, 56.0])
_LARGEST_SECONDS = 6


class _Figures(Volumes):
    def stored(self, suffix: str, desc: str) -> Volume:
        return as_volume(self.map(suffix, desc=desc))

    @cached_property
    def cuts(self) -> list[Cut]:
        """Axial slices. One moves to the middle of the late territory, and one to the lesion's."""
        levels, free = _LEVELS_MM.copy(), np.ones(len(_LEVELS_MM), bool)
        for mask in (self.volume("lesion"), self.stored("mask", "late")):
            if mask.data.any():
                middle = np.median(mask.grid.coordinates(np.flatnonzero(mask.data))[:, 2])
                nearest = abs(levels - middle).argmin()
                if free[nearest]:
                    levels[nearest], free[nearest] = middle, False
        return [Cut(2, z) for z in levels]

    def lag(self) -> Figure:
        shown = self.stored("mask", "lagvalid")
        style = {"cmap": "RdBu_r", "vmin": -_LARGEST_SECONDS, "vmax": _LARGEST_SECONDS}
        return self._row("lag", shown, "late", "Delay (s)", style)

    def reactivity(self) -> Figure:
        usual = self.record["Measures"]["reactivity"] or 1
        values = self.stored("statmap", "boldcvr")
        style = {"cmap": "PuOr_r", "vmin": -2 * usual, "vmax": 2 * usual}
        label = f"Reactivity ({self.record['ReactivityUnits']})"
        return self._row(
            "boldcvr", Volume(values.data != 0, values.grid), "unresponsive", label, style
        )

    def _row(self, desc: str, shown: Volume, outlined: str, label: str, style: dict) -> Figure:
        values, outline = self.stored("statmap", desc), self.stored("mask", outlined)
        titles = [""] * len(self.cuts)
        figure, panels = slice_row(self.cuts, titles, self.background, self.volume("lesion"))
        for panel, cut in zip(panels, self.cuts, strict=True):
            image = np.where(cut.sample(shown), cut.sample(values), np.nan)
            drawn = overlay(panel, cut, image, alpha=0.75, **style)
            panel.outline(cut.sample(outline), {"black": 1.0})
        add_colorbar(figure, drawn, label)
        return figure


def participant_section(record: Record) -> Section:
    measures, from_rest = record["Measures"], record["Evidence"] == "rest"
    facts = {"Timed by": _EVIDENCE[record["Evidence"]], "Lesion": lesion_fact(record)}
    context = {"measures": measures, "reason": record.content.get("NoMapBecause")}
    if measures:
        figures = _Figures(record, desc="haemodynamics")
        facts |= {
            "Late territory": _late_fact(record),
            "Hemispheres": _hemispheres_fact(measures["difference_s"]),
            "Cortex timed": f"{measures['valid_share']:.0%}",
        }
        context |= {
            "from_rest": from_rest,
            "networks": network_table(record).to_dict("records"),
            "lag": draw(
                "lag",
                "Red is late. A late territory is outlined in black, and the lesion in light blue. "
                "Grey could not be timed. Veins and white matter are late in health too.",
                figures.lag,
            ),
            "reactivity": draw(
                "boldcvr",
                "Orange responds, white does not, and purple falls. Tissue whose vessels do not "
                "respond is outlined in black. White matter responds weakly in health too.",
                figures.reactivity,
            ),
        }
    title = f"Haemodynamic lag: {record.title}"
    return Section(title, "lag.html", context, record["Warnings"], facts)


def _late_fact(record: Record) -> str:
    measures = record["Measures"]
    if not measures["late_ml"]:
        return "none"
    fact = f"{measures['late_ml']:.0f} ml of cortex, {measures['late_s']:.1f} s late"
    if record["Evidence"] != "rest":
        return fact
    return f"{fact}, corrected" if record["UsedToCorrect"] else f"{fact}, not corrected"


def _hemispheres_fact(difference: float | None) -> str:
    if difference is None:
        return "only one could be timed"
    if abs(difference) < 0.05:
        return "no difference"
    return f"{'left' if difference > 0 else 'right'} is {abs(difference):.1f} s later on average"
