"""The sections on change between visits, for a participant's page and for the group's."""

from collections.abc import Iterator
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bids_mrfparc.derivatives.backdrops import stored_backdrop, template_image
from bids_mrfparc.derivatives.records import Record
from bids_mrfparc.derivatives.tables import read_frame
from bids_mrfparc.reports.page import Section, draw
from bids_mrfparc.reports.slices import Cut, Palette, overlay, slice_row
from bids_mrfparc.spaces.domain import Map, as_volume
from bids_mrfparc.wording import listed

from .change import (
    NO_CHANGE,
    NOT_ASSESSED,
    NOT_COMPARED,
    SHIFTS,
    VOLUMES,
    changed_share,
    compare_visits,
)
from .change_pairs import Pair, visit_pairs
from .methods.change import Fate

_GROUP_TABLE = "group/group_change.tsv"
_STABLE, _MOVED, _ALTERED, _LOST, _UNKNOWN = "#009e73", "#f0e442", "#cc79a7", "#d55e00", "#7a8cff"
_COLORS = {Fate.STABLE: _STABLE, Fate.MOVED: _MOVED, Fate.ALTERED: _ALTERED, Fate.LESION: _LOST}
_CHANGED = (Fate.MOVED, Fate.ALTERED, Fate.LESION)
_MUCH_UNCLEAR = 1 / 3
_TOWARDS = (("left", "right"), ("back", "forward"), ("down", "up"))
_USUAL_HEIGHTS_MM, _APART_MM, _N_CUTS = (56.0, 30.0, 8.0, -14.0), 10.0, 4


def change_sections(records: list[Record]) -> list[Section]:
    """One for each pair of a participant's results that `visit_pairs` gives."""
    return [_section(pair) for pair in visit_pairs(records)]


def group_change_sections(root: Path, record: dict[str, Any]) -> list[Section]:
    """One, if any participant has two visits."""
    if _GROUP_TABLE not in record["Files"]:
        return []
    table = read_frame(root / _GROUP_TABLE, types={"earlier_session": str, "finding": str})
    keys, pairs = ["participant_id", "earlier_session", "source", "variant"], []
    for _, rows in table.groupby(keys, sort=False):
        first = rows.iloc[0].to_dict()
        pairs.append(
            first | {"totals": None if first["finding"] == NOT_COMPARED else _totals(rows)}
        )
    refused = sum(pair["totals"] is None for pair in pairs)
    warnings = [f"Not compared: {refused} of {len(pairs)} pairs of visits."] if refused else []
    facts = {"Participants with two visits or more": str(table["participant_id"].nunique())}
    title = "Change between visits"
    return [Section(title, "change_group.html", {"pairs": pairs}, warnings, facts)]


def _section(pair: Pair) -> Section:
    comparison = compare_visits(pair)
    earlier, later = (f"ses-{label}" if label else "no session" for label in pair.sessions)
    title = f"Change from {earlier} to {later}"
    facts = {
        "Earlier": pair.earlier.title,
        "Later": pair.later.title,
        "Atlas": pair.later["Atlas"]["Name"],
    }
    fates, table = comparison.fates, comparison.table
    if fates is None:
        warning = f"Not compared. {comparison.refusal}"
        return Section(title, "change.html", {"totals": None}, [warning], facts)
    totals = _totals(table)
    directions = [_direction(shift) for shift in table[SHIFTS].to_numpy()]
    rows = table.assign(direction=directions).to_dict("records")
    rows.sort(key=lambda row: -sum(row[VOLUMES[fate]] for fate in _CHANGED))
    caption = (
        "What became of the earlier visit's cortex, on the later visit's image, with the later "
        "lesion outlined. Cortex that moved is shown where it was."
    )
    context = {
        "totals": totals,
        "colors": [_STABLE, _MOVED, _LOST, _ALTERED, _UNKNOWN],
        "notable": [row for row in rows if row["finding"] != NO_CHANGE],
        "others": [row for row in rows if row["finding"] == NO_CHANGE],
        "map": draw("change", caption, lambda: _slices(fates, pair.later), wide=True),
    }
    facts["Changed"] = f"{totals['changed_share']:.1%} of the cortex"
    facts["Not assessed"] = f"{totals['not_assessed_ml'] / totals['earlier_ml']:.1%}"
    warnings = [*_warnings(rows, totals), *pair.cautions()]
    return Section(title, "change.html", context, warnings, facts)


def _totals(table: pd.DataFrame) -> dict[str, float]:
    totals = table[["earlier_ml", *VOLUMES.values(), "noise_ml", "newly_mapped_ml"]].sum().to_dict()
    totals["not_assessed_ml"] = sum(totals[column] for column in NOT_ASSESSED)
    return totals | {"changed_share": changed_share(table)}


def _warnings(rows: list[dict], totals: dict[str, float]) -> Iterator[str]:
    for column, opening in (
        ("lesion_ml", "Lost to the lesion or resection"),
        ("moved_ml", "Moved"),
        ("altered_ml", "Altered"),
    ):
        found = [row for row in rows if row[column] > 0]
        if found:
            found.sort(key=itemgetter(column), reverse=True)
            parts = [f"{row[column]:.1f} ml of {row['side']} {row['name']}" for row in found]
            yield f"{opening}: {listed(parts, 5)}."
    if 0 < totals["moved_ml"] <= totals["noise_ml"]:
        yield "What moved may be noise: over the whole cortex, halves of one scan show as much."
    if totals["moved_ml"] > totals["stable_ml"]:
        yield "Most of the cortex seems to have moved. Check each visit's registration first."
    if totals["unclear_ml"] + totals["altered_ml"] > _MUCH_UNCLEAR * totals["earlier_ml"]:
        yield (
            "Much of the cortex was not found again, so these figures are unsure. Check the "
            "scans' quality and registration, and that both are of this patient."
        )


def _direction(shift: np.ndarray) -> str:
    """The words for a mean shift's main axes. None if it is NaN, or its parts cancel."""
    least = max(2.0, np.abs(shift).max() / 2)
    axes = [axis for axis in np.argsort(-np.abs(shift)) if abs(shift[axis]) >= least]
    return " and ".join(_TOWARDS[axis][int(shift[axis] > 0)] for axis in axes)


def _slices(fates: Map, later: Record) -> Figure:
    volume, images = as_volume(fates), stored_backdrop(later)
    changed = np.flatnonzero(np.isin(volume.data, _CHANGED))
    cuts = [Cut(2, height) for height in _heights(volume.grid.coordinates(changed)[:, 2])]
    background = images.get("t1w") or images.get("mean") or template_image()
    figure, panels = slice_row(cuts, [""] * len(cuts), background, images["lesion"])
    palette = Palette(np.array(list(Fate)), [_COLORS.get(fate, _UNKNOWN) for fate in Fate])
    for panel, cut in zip(panels, cuts, strict=True):
        shown = cut.sample(volume)
        overlay(panel, cut, palette.paint(shown, np.where(shown == Fate.STABLE, 0.35, 0.9)))
    return figure


def _heights(changed: np.ndarray) -> list[float]:
    """Of the slices, from the top: those with the most of the `changed` heights, then the usual."""
    levels, counts = np.unique(changed.round(), return_counts=True)
    chosen: list[float] = []
    for height in (*levels[np.argsort(-counts, kind="stable")], *_USUAL_HEIGHTS_MM):
        if all(abs(height - other) >= _APART_MM for other in chosen):
            chosen.append(float(height))
    return sorted(chosen[:_N_CUTS], reverse=True)
