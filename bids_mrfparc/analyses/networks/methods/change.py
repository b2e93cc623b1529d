"""What became of each part of an earlier visit's map, against the noise between halves of a scan.

Labels cannot tell: between two short scans of an unchanged brain, a third of them differ. So the
pattern of each patch of a network is looked for in the later scan, in its place and around it.
"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist

from bids_mrfparc.methods.signals import mean_by_label

from .patterns import (
    CELL_MM,
    STEPS,
    Pattern,
    cells_at,
    chance_similarity,
    common_step,
    predict,
    rows_after,
    similarity,
)

# A patch is one network's part of a cube. It is judged with the patches around it.
PATCH_MM, WINDOW_MM, OTHER_NETWORKS_WEIGHT = 18.0, 12.0, 0.15
# In standard deviations of the noise: a match in place, the best of all the steps' matches, the
# lead of that over the match in place, and a match's shortfall.
Z_IN_PLACE, Z_ELSEWHERE, Z_LEAD, Z_SHORTFALL = 2.0, 3.5, 1.5, 3.0
# The same for a fall in the agreement of halves, which are noisier than whole scans.
Z_HALVES = 5.0
# Of the brain's usual match. Less than the first may come from a patch's neighbours alone.
STABLE_SHARE, FADED_SHARE = 0.4, 1 / 3
# Halves of one scan also share its artefacts, so they are a high bar, and must be missed by more.
REPLACED_SHARE, Z_REPLACED = 1 / 6, 6.0
# Scans that match less than this, against the noise and their own halves, tell nothing of change.
Z_RELATED, RELATED_SHARE = 1.0, 0.25
# Less than this is within the error of registration.
LEAST_SHIFT_MM = 5.0
# A finding needs this much of a network in one hemisphere, or else this share of it.
LEAST_ML, LEAST_SHARE = 2.0, 0.25
_LEAST_CELLS = 100
_NOISE_STEPS = 2 * np.eye(3, dtype=int)
_FAR_STEP = np.array([[0, 4, 2]])


class Fate(IntEnum):
    """0 is left for what the earlier visit did not map."""

    STABLE = 1
    MOVED = 2
    ALTERED = 3
    LESION = 4
    UNCOUPLED = 5
    NO_SIGNAL = 6
    UNCLEAR = 7


@dataclass(frozen=True)
class Nodes:
    """Mapped nodes of the earlier visit."""

    coords: np.ndarray  # (nodes, 3), RAS mm
    labels: np.ndarray  # (nodes,), networks counted from 0
    sizes: np.ndarray  # (nodes,), ml

    @property
    def parts(self) -> np.ndarray:
        """Twice the label in the left hemisphere, and one more in the right."""
        return 2 * self.labels + (self.coords[:, 0] > -0.01)

    def only(self, chosen: np.ndarray) -> "Nodes":
        return Nodes(self.coords[chosen], self.labels[chosen], self.sizes[chosen])


@dataclass(frozen=True)
class Change:
    """For each node."""

    fates: np.ndarray
    shifts: np.ndarray  # (nodes, 3) in mm, from the earlier place to the later; 0 unless moved
    moved_in_halves: np.ndarray  # the share of the two scans whose own halves say that it moved


def find_change(earlier: Pattern, later: Pattern, nodes: Nodes) -> Change:
    """Each node is STABLE, MOVED, ALTERED or UNCLEAR. Its cell must be one of `earlier`."""
    n = len(nodes.labels)
    unclear = Change(np.full(n, Fate.UNCLEAR), np.zeros((n, 3)), np.zeros(n))
    if not n or len(np.intersect1d(earlier.cells, later.cells)) < _LEAST_CELLS:
        return unclear
    windows = _Windows(nodes, earlier.cells)
    halves = [_Halves(pattern, earlier.cells, windows) for pattern in (earlier, later)]
    noise = np.sqrt(np.mean([half.noise_of_whole**2 for half in halves], axis=0))

    a, b, cells = earlier.whole, later.whole, earlier.cells
    rows, far = (rows_after(cells, steps, later.cells) for steps in (STEPS, _FAR_STEP))
    step = common_step(a, b, rows)
    predicted = predict(a, b, rows[step], cells)
    matches = _matches(predicted, b, rows, windows) - chance_similarity(a, b, far[0], cells)
    shifts = _shifts(matches, noise)

    in_place, (before, after) = matches[:, 0], (half.matches[:, 0] for half in halves)
    usual, within = float(np.median(matches[:, step])), np.median(np.minimum(before, after))
    if usual < max(Z_RELATED * np.median(noise), RELATED_SHARE * within):
        return unclear
    fates = np.select(
        [
            _faded(in_place, usual, before, after, noise),
            shifts.any(axis=1),
            _replaced(in_place, np.minimum(before, after), noise),
            in_place > np.maximum(Z_IN_PLACE * noise, STABLE_SHARE * usual),
        ],
        [Fate.ALTERED, Fate.MOVED, Fate.ALTERED, Fate.STABLE],
        Fate.UNCLEAR,
    )
    in_halves = np.mean([_shifts(half.matches, half.noise).any(axis=1) for half in halves], axis=0)
    fates, shifts, in_halves = (values[windows.patch] for values in (fates, shifts, in_halves))
    fates[_too_little(fates == Fate.MOVED, in_halves, nodes)] = Fate.UNCLEAR
    fates[_too_little(fates == Fate.ALTERED, np.zeros(n), nodes)] = Fate.UNCLEAR
    return Change(fates, shifts * (fates == Fate.MOVED)[:, None], in_halves)


class _Windows:
    """Weighted means around each patch. None reaches across the midline."""

    def __init__(self, nodes: Nodes, cells: np.ndarray) -> None:
        cubes = cells_at((nodes.coords - PATCH_MM / 2 + 0.2) * CELL_MM / PATCH_MM)
        keys = cubes * (nodes.labels.max() + 1) + nodes.labels
        _, member, self.patch = np.unique(keys, return_index=True, return_inverse=True)
        centres = np.transpose([mean_by_label(x, self.patch, len(member)) for x in nodes.coords.T])
        labels, left = nodes.labels[member], centres[:, 0] < 0

        sizes = np.bincount(self.patch, nodes.sizes).astype(np.float32)
        self._sides = []
        # The standard deviation of each mean, up to one factor.
        self.spread = np.empty(len(member), np.float32)
        for own in (left, ~left):
            squares = cdist(centres[own], centres[own], "sqeuclidean").astype(np.float32)
            weights = np.exp(np.maximum(squares / (-2 * WINDOW_MM**2), -20))
            weights[labels[own, None] != labels[own]] *= OTHER_NETWORKS_WEIGHT
            weights /= (weights @ sizes[own])[:, None]
            self._sides.append((own, weights))
            self.spread[own] = np.sqrt(weights**2 @ sizes[own])
        cell = np.searchsorted(cells, cells_at(nodes.coords))
        self._sums = csr_array(
            (nodes.sizes.astype(np.float32), (self.patch, cell)), (len(member), len(cells))
        )

    def means(self, values: np.ndarray) -> np.ndarray:
        """(patches, n), of (n, cells)."""
        sums = self._sums @ values.T
        means = np.empty_like(sums)
        for own, weights in self._sides:
            means[own] = weights @ sums[own]
        return means


class _Halves:
    """The same search between the halves of one scan, where nothing can have moved."""

    def __init__(self, pattern: Pattern, cells: np.ndarray, windows: _Windows) -> None:
        a, b, own = pattern.first, pattern.second, np.arange(len(pattern.cells))
        rows = rows_after(cells, STEPS, pattern.cells)
        as_b, as_a = (
            predict(source, target, own, pattern.cells)[rows[0]] * (rows[0] >= 0)[:, None]
            for source, target in ((a, b), (b, a))
        )
        far = rows_after(pattern.cells, _FAR_STEP, pattern.cells)[0]
        chance = chance_similarity(a, b, far, pattern.cells)
        self.matches = _matches(as_b, b, rows, windows) - chance

        # Which half takes the step makes no difference, but for noise.
        aside = rows_after(cells, _NOISE_STEPS, pattern.cells)
        errors = windows.means(similarity(as_b, b, aside) - similarity(as_a, a, aside))
        self.noise = windows.spread * np.sqrt(np.mean((errors.T / windows.spread) ** 2) / 2)
        # A cosine is the steadier, the more components it has.
        self.noise_of_whole = self.noise * np.sqrt(a.shape[1] / pattern.whole.shape[1])


def _matches(a: np.ndarray, b: np.ndarray, rows: np.ndarray, windows: _Windows) -> np.ndarray:
    """(patches, steps). A step that leaves the cortex is neither better nor worse than none."""
    cosines = similarity(a, b, rows)
    in_place, compared = cosines[0], rows[0] >= 0
    # A step is held against both its ends, or it would gain by leading to cleaner cortex.
    at_end = np.full(len(b), in_place[compared].mean(), np.float32)
    at_end[rows[0, compared]] = in_place[compared]
    gains = (cosines - (in_place + at_end[rows]) / 2) * (rows >= 0)
    return windows.means(in_place + gains)


def _shifts(matches: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """(patches, 3) in mm: the centre of the best match's peak, or 0 if that may be noise."""
    best, peak = matches.argmax(axis=1), matches.max(axis=1)
    beside = cdist(STEPS, STEPS, "chebyshev")[best] <= 1
    floor = np.minimum(np.median(matches, axis=1), peak - 1e-6)
    weights = beside * np.maximum(matches - ((peak + floor) / 2)[:, None], 0)
    shifts = CELL_MM * (weights @ STEPS) / weights.sum(axis=1, keepdims=True)
    moved = (
        (peak > Z_ELSEWHERE * noise)
        & (peak - matches[:, 0] > Z_LEAD * noise)
        & (np.linalg.norm(shifts, axis=1) >= LEAST_SHIFT_MM)
    )
    return shifts * moved[:, None]


def _faded(
    in_place: np.ndarray, usual: float, earlier: np.ndarray, later: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """Where the earlier scan's halves agreed, but neither the later's do, nor the two scans.

    Each is held against the rest of the brain, so that a poor scan does not look like a loss.
    """
    return (
        (np.median(later) > Z_IN_PLACE * noise)
        & (earlier - np.maximum(later, 0) > Z_HALVES * noise)
        & (later < FADED_SHARE * np.median(later))
        & (in_place < np.minimum(FADED_SHARE * usual, usual - Z_SHORTFALL * noise))
    )


def _replaced(in_place: np.ndarray, in_halves: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Where each scan's halves agree on a pattern, but it is not the same one."""
    return (in_place < REPLACED_SHARE * in_halves) & (in_halves - in_place > Z_REPLACED * noise)


def _too_little(found: np.ndarray, by_noise: np.ndarray, nodes: Nodes) -> np.ndarray:
    """Those of `found` whose network has too few in that hemisphere, or no more than by noise."""
    parts = nodes.parts
    volume, noise, whole = (np.bincount(parts, nodes.sizes * x) for x in (found, by_noise, 1))
    enough = (volume > noise) & (volume >= np.minimum(LEAST_ML, LEAST_SHARE * whole))
    return found & ~enough[parts]
