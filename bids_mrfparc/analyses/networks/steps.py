"""The steps that parcellate the joined runs, and gather the result."""

import logging
from typing import Any

import numpy as np

from bids_mrfparc.derivatives.coverage import coverage_arrays
from bids_mrfparc.methods.signals import effective_length, mean_by_label, reference_signals
from bids_mrfparc.notes import Note
from bids_mrfparc.session.amount import require_enough
from bids_mrfparc.session.backdrop import backdrop
from bids_mrfparc.session.cortex import Cortex
from bids_mrfparc.session.denoise import Signals
from bids_mrfparc.session.products import Uncoupled, uncoupled_at, uncoupled_warning
from bids_mrfparc.session.provenance import summarise
from bids_mrfparc.settings import Denoising
from bids_mrfparc.spaces.atlas import Atlas
from bids_mrfparc.spaces.domain import Domain, as_map, as_volume
from bids_mrfparc.spaces.grid import Grid
from bids_mrfparc.wording import listed

from .methods import measures, proximity
from .methods.inlesion import resemblance
from .methods.model import Model
from .methods.parcellate import parcellate
from .methods.reliability import split_half
from .outputs import NetworkMap, NetworksResult
from .plan import NetworksJob

log = logging.getLogger(__name__)

POOR_COVERAGE = 0.8


def map_networks(
    cortex: Cortex,
    labels: np.ndarray,
    lesion: np.ndarray,
    distance: np.ndarray,
    ids: np.ndarray,
    domain: Domain,
    method: str,
    model: Model,
    reliability: bool,
) -> NetworkMap:
    """`labels` is the atlas, in its numbering `ids`. `distance` is each node's to the lesion."""
    joined = cortex.signals
    n, distance = len(ids), distance.flat[joined.nodes]
    problem = cortex.problem(ids, domain, model.neighbors)
    start, graph, coords = problem.atlas, problem.graph, problem.coords
    assert coords is not None
    fit = parcellate(problem, method, model)
    if not fit.converged:
        log.warning(
            "%s did not converge in %d iterations. Its last map was kept.", method, fit.n_iterations
        )

    references = reference_signals(joined.scores, fit.labels, n)
    counts, sizes = np.bincount(fit.labels, minlength=n), domain.sizes(joined.nodes)
    atlas_nodes = np.flatnonzero(labels)
    in_atlas = np.searchsorted(ids, labels.flat[atlas_nodes])
    shift, moved = np.zeros(len(start)), fit.labels != start
    cortex_nodes = np.flatnonzero(cortex.labels)
    in_cortex = np.searchsorted(ids, cortex.labels.flat[cortex_nodes])
    shift[moved] = proximity.displacement(
        fit.labels[moved], coords[moved], in_cortex, domain.coordinates(cortex_nodes)
    )
    table = {
        "n_voxels": counts,
        "volume_ml": np.bincount(fit.labels, sizes, n),
        "cohesion": measures.cohesion(joined.scores, fit.labels, references),
        "retention": np.where(counts > 0, measures.retention(start, fit.labels, n), np.nan),
        "fragmentation": measures.fragmentation(fit.labels, graph, n),
        "coverage": mean_by_label(np.isin(atlas_nodes, joined.covered), in_atlas, n),
        "lesion_overlap": mean_by_label(lesion.flat[atlas_nodes], in_atlas, n),
        "laterality": proximity.laterality(fit.labels, sizes, coords[:, 0], n),
    }
    table["lesion_distance_mm"], table["near_lesion_ml"] = proximity.lesion_measures(
        fit.labels, sizes, distance, n
    )
    table["shift_near_mm"], table["shift_far_mm"] = proximity.near_and_far(
        shift, fit.labels, distance, n
    )
    if fit.probabilities is not None:
        table["confidence"] = mean_by_label(
            fit.probabilities[np.arange(len(start)), fit.labels], fit.labels, n
        )
    if reliability:
        table["split_half_dice"], table["heldout_homogeneity"] = split_half(
            problem, joined.basis, method, model
        )
    references = references @ joined.basis
    return NetworkMap(
        method, fit.labels, references, table, fit.n_iterations, fit.converged, fit.probabilities
    )


def gather_result(
    job: NetworksJob,
    atlas: Atlas,
    provenance: dict[str, Any],
    cortex: Cortex,
    lesion: np.ndarray,
    lesion_voxels: np.ndarray,
    pattern: dict[str, np.ndarray],
    maps: list[NetworkMap],
    concordance: dict[str, list[dict[str, Any]]],
    options: Denoising,
    notes: list[Note],
) -> NetworksResult:
    joined, labels = cortex.signals, cortex.labels
    # The plan has checked this, but the image can add dummy volumes that it did not know of.
    seconds, dof = (
        sum(facts[key] for facts in joined.facts) for key in ("Seconds", "DegreesOfFreedom")
    )
    require_enough(seconds, dof, joined.paths, options)
    _warn(atlas, maps)
    left_right = _left_right_correlation(cortex, job.domain)
    qc = _quality_arrays(job, labels, lesion_voxels, joined) | pattern
    inlesion = None
    if job.anatomy.lesion:
        found = _inside_lesion(joined, maps[-1].references, dof)
        inlesion = job.domain.scatter(joined.lesion_nodes, found + 1)
    atlas_nodes = np.flatnonzero(labels)
    summary = summarise(job.session, job.domain, [*job.notes, *notes], lesion_voxels) | {
        "MassEffect": cortex.lesions,
        "LeftRightCorrelation": left_right,
        "TaskRunsStoodIn": job.stands_in,
        "SplitHalf": "split_half_dice" in maps[0].measures,
        "LanguageNetworks": proximity.language_networks(
            labels.flat[atlas_nodes], job.domain.coordinates(atlas_nodes)
        ).tolist(),
    }
    if atlas.whole_cortex and isinstance(job.domain, Grid):
        mask = "own grey matter" if cortex.own_grey_matter else "template cortex"
        provenance = provenance | {"Settings": provenance["Settings"] | {"mask": mask}}
    if cortex.own_grey_matter:
        sources = [*provenance["Sources"], job.anatomy.probsegs["GM"].uri]
        provenance = provenance | {"Sources": sources}
    return NetworksResult(
        job.names,
        atlas,
        job.domain,
        joined.nodes,
        lesion if job.anatomy.lesion else None,
        inlesion,
        cortex.displacement.vectors if cortex.displacement else None,
        maps,
        concordance,
        provenance | {"Runs": joined.facts},
        summary,
        qc,
    )


def add_uncoupled(result: NetworksResult, products: list[Uncoupled]) -> None:
    """Add how much of each network lies where the vessels do not react."""
    uncoupled, measured = uncoupled_at(products, result.domain.coordinates(result.nodes))
    result.qc["uncoupled"] = uncoupled
    result.provenance["Sources"] += [product.source for product in products]
    n = len(result.atlas.ids)
    for networks in result.maps:
        networks.measures["uncoupled_share"] = mean_by_label(uncoupled, networks.labels, n)
        networks.measures["cvr_measured_share"] = mean_by_label(measured, networks.labels, n)
    shares = zip(result.atlas.names, result.maps[-1].measures["uncoupled_share"], strict=True)
    if warning := uncoupled_warning(list(shares), products):
        log.warning("%s", warning)
        result.summary["Warnings"].append(warning)


def _quality_arrays(
    job: NetworksJob, labels: np.ndarray, lesion: np.ndarray, joined: Signals
) -> dict[str, np.ndarray]:
    arrays = backdrop(job.session, job.domain, lesion, joined.means)
    compact = labels.astype(np.min_scalar_type(labels.max()))
    arrays["atlas"] = as_volume(as_map(compact, job.domain)).data
    arrays |= coverage_arrays(np.flatnonzero(labels), joined.covered, job.domain)
    for i, run in enumerate(joined.qc):
        arrays |= {f"run{i}_{name}": values for name, values in run.items()}
    return arrays


def _left_right_correlation(cortex: Cortex, domain: Domain) -> float | None:
    """Warns if the scan has no networks. Any method would still draw the atlas's in it."""
    nodes = cortex.signals.nodes
    atlas = np.unique(cortex.labels.flat[nodes], return_inverse=True)[1]
    r = measures.left_right_correlation(cortex.signals.scores, atlas, domain.coordinates(nodes))
    if r < measures.LEAST_LEFT_RIGHT:
        log.warning(
            "The scan shows no networks: their left and right halves hardly correlate "
            "(r = %.2f). The maps may be little more than the atlas and noise.",
            r,
        )
    return round(r, 3) if np.isfinite(r) else None


def _inside_lesion(joined: Signals, references: np.ndarray, dof: int) -> np.ndarray:
    own, excess = joined.lesion_series
    # Slow signals leave fewer independent time points than the filter's band would.
    regressed = sum(
        len(facts["Regressors"]) + len(facts["TaskRegressors"]) for facts in joined.facts
    )
    sample = joined.series(slice(None, None, len(joined.nodes) // 1000 + 1))
    independent = effective_length(sample, own) - regressed if len(own) else 0
    return resemblance(own, excess, references, min(dof, independent))


def _warn(atlas: Atlas, maps: list[NetworkMap]) -> None:
    def named(chosen: np.ndarray) -> str:
        return listed([atlas.names[k] for k in np.flatnonzero(chosen)], 8)

    if (poor := ~(maps[0].measures["coverage"] >= POOR_COVERAGE)).any():
        log.warning(
            "Poor coverage: the scan has signal in under %.0f%% of %s.",
            100 * POOR_COVERAGE,
            named(poor),
        )
    lost: dict[str, list[str]] = {}
    for result in maps:
        lost.setdefault(named(result.measures["n_voxels"] == 0), []).append(result.method)
    for names, methods in lost.items():
        if names:
            log.warning("Lost network in %s: no voxel is left in %s.", ", ".join(methods), names)
