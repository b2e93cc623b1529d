"""The steps that parcellate the joined runs, and gather the result."""

import logging
from typing import Any

import numpy as np

from ..derivatives.networks import NetworkMap, NetworksResult
from ..methods import measures
from ..methods.fit import Problem
from ..methods.graph import adjacency
from ..methods.parcellate import parcellate
from ..methods.signals import mean_by_label, reference_signals
from ..notes import Note
from ..settings import Denoising, Model
from ..spaces.atlas import Atlas
from ..spaces.grid import Grid
from .plan import Unit, require_enough
from .provenance import summarise
from .quality import quality_arrays
from .signals import Signals

log = logging.getLogger(__name__)

POOR_COVERAGE = 0.8


def map_networks(
    joined: Signals, labels: np.ndarray, lesion: np.ndarray, ids: np.ndarray, grid: Grid, method: str, model: Model
) -> NetworkMap:
    """`labels` is the atlas on the grid, in its own numbering `ids`."""
    n, series = len(ids), joined.series
    start = np.searchsorted(ids, labels.flat[joined.nodes]).astype(np.int32)
    graph = adjacency(*grid.edges(joined.nodes, model.neighbors), len(start))
    fit = parcellate(Problem(series, start, n, graph), method, model)
    if not fit.converged:
        log.warning("%s did not converge in %d iterations. Its last map was kept.", method, fit.n_iterations)

    references = reference_signals(series, fit.labels, n)
    sizes = np.bincount(fit.labels, minlength=n)
    ribbon = np.flatnonzero(labels)
    in_atlas = np.searchsorted(ids, labels.flat[ribbon])
    table = {
        "n_voxels": sizes,
        "volume_ml": sizes * grid.voxel_ml,
        "cohesion": measures.cohesion(series, fit.labels, references),
        "retention": np.where(sizes > 0, measures.retention(start, fit.labels, n), np.nan),
        "fragmentation": measures.fragmentation(fit.labels, graph, n),
        "coverage": mean_by_label(np.isin(ribbon, joined.covered), in_atlas, n),
        "lesion_overlap": mean_by_label(lesion.flat[ribbon], in_atlas, n),
    }
    return NetworkMap(method, fit.labels, references, table, fit.n_iterations, fit.converged)


def gather_result(
    unit: Unit,
    atlas: Atlas,
    provenance: dict[str, Any],
    labels: np.ndarray,
    lesion: np.ndarray,
    joined: Signals,
    maps: list[NetworkMap],
    concordance: dict[str, list[dict[str, Any]]],
    options: Denoising,
    notes: list[Note],
) -> NetworksResult:
    # The plan has checked this, but the image can add dummy volumes that it did not know of.
    seconds, dof = (sum(facts[key] for facts in joined.facts) for key in ("Seconds", "DegreesOfFreedom"))
    require_enough(seconds, dof, joined.paths, options)
    _warn(atlas, maps)
    qc = quality_arrays(unit, labels, lesion, joined)
    return NetworksResult(
        unit.names,
        atlas,
        unit.grid,
        joined.nodes,
        lesion if unit.session.lesion else None,
        maps,
        concordance,
        provenance | {"Runs": joined.facts},
        summarise(unit, [*unit.notes, *notes], lesion),
        qc,
    )


def _warn(atlas: Atlas, maps: list[NetworkMap]) -> None:
    def listed(chosen: np.ndarray) -> str:
        names = [atlas.names[k] for k in np.flatnonzero(chosen)]
        return ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")

    if (poor := ~(maps[0].measures["coverage"] >= POOR_COVERAGE)).any():
        log.warning("Poor coverage: the scan has signal in under %.0f%% of %s.", 100 * POOR_COVERAGE, listed(poor))
    lost: dict[str, list[str]] = {}
    for result in maps:
        lost.setdefault(listed(result.measures["n_voxels"] == 0), []).append(result.method)
    for names, methods in lost.items():
        if names:
            log.warning("Lost network in %s: no voxel is left in %s.", ", ".join(methods), names)
