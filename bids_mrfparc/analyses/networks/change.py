"""Compares two stored results. The participant's page and the group's table both show this."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from bids_mrfparc.derivatives.records import Record
from bids_mrfparc.derivatives.tables import read_frame
from bids_mrfparc.errors import InputError
from bids_mrfparc.spaces.domain import Map, as_map
from bids_mrfparc.spaces.grid import Grid
from bids_mrfparc.wording import one_line

from .change_pairs import Pair
from .change_visit import Visit, read_visit
from .methods.change import Change, Fate, find_change
from .methods.patterns import cells_at
from .stored import main_method

VOLUMES = {fate: f"{fate.name.lower()}_ml" for fate in Fate}
NOT_ASSESSED = [VOLUMES[fate] for fate in (Fate.NO_SIGNAL, Fate.UNCOUPLED, Fate.UNCLEAR)]
SHIFTS = ["shift_x_mm", "shift_y_mm", "shift_z_mm"]
NO_CHANGE, NOT_COMPARED = "no change found", "not compared"
_FINDINGS = {
    Fate.LESION: "lost to the lesion or resection",
    Fate.MOVED: "moved",
    Fate.ALTERED: "altered",
}
_PARTLY_ASSESSED, _NOT_ASSESSED_SHARE = 0.25, 0.75


@dataclass(frozen=True)
class Comparison:
    """A row for each network and hemisphere, and each node's `Fate` or else why there is none."""

    table: pd.DataFrame
    fates: Map | None
    refusal: str = ""


def compare_visits(pair: Pair) -> Comparison:
    try:
        earlier, later = _read(pair)
    except InputError as error:
        return Comparison(_rows(pair.later).assign(finding=NOT_COMPARED), None, one_line(error))
    fates = _unassessed(earlier, later)
    compared = fates == 0
    nodes = earlier.nodes.only(compared)
    change = find_change(
        earlier.pattern.only(cells_at(nodes.coords)),
        later.pattern.only(cells_at(later.nodes.coords[~later.uncoupled])),
        nodes,
    )
    fates[compared] = change.fates
    table = _measure(_rows(pair.earlier), earlier, later, fates, compared, change)
    return Comparison(table, as_map(earlier.domain.scatter(earlier.indices, fates), earlier.domain))


def changed_share(table: pd.DataFrame) -> float:
    """Of the earlier visit's cortex: what moved, altered or was lost."""
    return table[[VOLUMES[fate] for fate in _FINDINGS]].sum().sum() / table["earlier_ml"].sum()


def _read(pair: Pair) -> tuple[Visit, Visit]:
    # An old result's settings differ too, but only running it again would help.
    visits = read_visit(pair.earlier), read_visit(pair.later)
    if pair.differences:
        raise InputError(
            f"The visits were mapped differently ({'; '.join(pair.differences)}). "
            "Run both sessions with the same atlas, space and options."
        )
    return visits


def _unassessed(earlier: Visit, later: Visit) -> np.ndarray:
    """The `Fate` of each earlier node that cannot be compared, and 0 for the rest."""
    rows = _rows_in(later, earlier)
    lost, near_old_lesion = _in_lesion(earlier, later)
    fates = np.select(
        [lost & ~near_old_lesion, lost | (rows < 0), earlier.uncoupled | later.uncoupled[rows]],
        [Fate.LESION, Fate.NO_SIGNAL, Fate.UNCOUPLED],
    )
    return fates.astype(np.uint8)


def _in_lesion(earlier: Visit, later: Visit) -> tuple[np.ndarray, np.ndarray]:
    """The earlier nodes in the later lesion, and those that a change of grid alone could put there.

    A voxel that touches the mask counts as lesion, so one mask is larger on a coarser grid.
    """
    inside, near = np.zeros((2, len(earlier.indices)), bool)
    if later.lesion is None:
        return inside, near
    tolerance, coords = _tolerance_mm(earlier, later), earlier.nodes.coords
    if not tolerance:
        return later.lesion.data.ravel()[earlier.indices] > 0, near
    inside = later.lesion.at(coords) > 0
    if earlier.lesion is not None:
        old = KDTree(earlier.domain.coordinates(np.flatnonzero(earlier.lesion.data)))
        near[inside] = old.query(coords[inside])[0] <= 3**0.5 * tolerance
    return inside, near


def _rows_in(visit: Visit, other: Visit) -> np.ndarray:
    """For each node of `other`, the row of the node of `visit` in the same place, or -1."""
    n, tolerance = len(visit.indices), _tolerance_mm(visit, other)
    if not tolerance:
        return visit.domain.scatter(visit.indices, np.arange(1, n + 1)).ravel()[other.indices] - 1
    tree = KDTree(visit.nodes.coords, balanced_tree=False)
    rows = tree.query(other.nodes.coords, distance_upper_bound=tolerance)[1]
    return np.where(rows < n, rows, -1)


def _tolerance_mm(a: Visit, b: Visit) -> float:
    """0 on one grid or mesh, and else the larger voxel's size."""
    if isinstance(a.domain, Grid) and isinstance(b.domain, Grid) and not a.domain.matches(b.domain):
        return float(max(*a.domain.zooms, *b.domain.zooms))
    return 0.0


def _rows(record: Record) -> pd.DataFrame:
    """In the order of `Nodes.parts`."""
    columns = ("index", "name", "color")
    networks = read_frame(record.file("dseg.tsv", desc=main_method(record)), needed=columns)
    rows = networks.loc[networks.index.repeat(2), list(columns)].reset_index(drop=True)
    return rows.assign(side=["left", "right"] * len(networks))


def _measure(
    table: pd.DataFrame,
    earlier: Visit,
    later: Visit,
    fates: np.ndarray,
    compared: np.ndarray,
    change: Change,
) -> pd.DataFrame:
    def total(visit: Visit, chosen: np.ndarray, values: np.ndarray | float = 1.0) -> np.ndarray:
        nodes = visit.nodes
        return np.bincount(nodes.parts[chosen], nodes.sizes[chosen] * values, len(table))

    table["earlier_ml"] = total(earlier, fates > 0)
    for fate, column in VOLUMES.items():
        table[column] = total(earlier, fates == fate)
    table["noise_ml"] = total(earlier, compared, change.moved_in_halves)
    table["newly_mapped_ml"] = total(later, _rows_in(earlier, later) < 0)
    moved_ml = table["moved_ml"].where(table["moved_ml"] > 0)
    table["shift_mm"] = total(earlier, compared, np.linalg.norm(change.shifts, axis=1)) / moved_ml
    for column, shifts in zip(SHIFTS, change.shifts.T, strict=True):
        table[column] = total(earlier, compared, shifts) / moved_ml
    table = table[table["earlier_ml"] + table["newly_mapped_ml"] > 0]
    return table.assign(finding=[_finding(row) for row in table.to_dict("records")])


def _finding(row: dict) -> str:
    findings = [words for fate, words in _FINDINGS.items() if row[VOLUMES[fate]] > 0]
    unassessed = sum(row[column] for column in NOT_ASSESSED)
    if not findings and unassessed >= _NOT_ASSESSED_SHARE * row["earlier_ml"]:
        return "not assessed"
    if unassessed >= _PARTLY_ASSESSED * row["earlier_ml"]:
        findings.append("partly not assessed")
    return "; ".join(findings) or NO_CHANGE
