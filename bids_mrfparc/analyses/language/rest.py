"""The step that maps the language network from rest, and measures its side."""

import logging
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bids_mrfparc.errors import InputError
from bids_mrfparc.methods.fit import Displacement, Problem
from bids_mrfparc.methods.graph import adjacency
from bids_mrfparc.methods.softmrf import softmrf
from bids_mrfparc.session.amount import require_enough
from bids_mrfparc.session.cortex import Cortex
from bids_mrfparc.session.denoise import Signals
from bids_mrfparc.settings import Denoising
from bids_mrfparc.spaces.domain import Domain, as_map
from bids_mrfparc.spaces.grid import Volume
from bids_mrfparc.wording import one_line

from .methods.evidence import connectivity
from .methods.pairs import REGIONS
from .priors import LANGUAGE, N_NETWORKS, Priors
from .sources import (
    MIN_PAIRS,
    REST,
    Quality,
    Source,
    comparable,
    estimate_regions,
    pool_quality,
    rows_of,
)

log = logging.getLogger(__name__)

_RETENTION = 0.98


@dataclass(frozen=True)
class FromRest:
    probability: np.ndarray  # in the domain's shape
    source: Source
    covered: np.ndarray  # flat indices of the nodes with signal
    facts: list[dict[str, Any]]  # This and `means` have one entry for each run.
    means: list[Volume | None]


def map_rest(
    joined: Signals,
    cortex: Cortex,
    qualities: list[Quality],
    priors: Priors,
    distance: np.ndarray,
    domain: Domain,
    options: Denoising,
    required: bool,
    seed: int,
) -> FromRest | None:
    """`distance` is that to the lesion. Too little data is refused if rest is `required`."""
    # The plan has checked this, but the image can add dummy volumes that it did not know of.
    seconds = sum(facts["Seconds"] for facts in joined.facts)
    dof = sum(facts["DegreesOfFreedom"] for facts in joined.facts)
    try:
        require_enough(seconds, dof, joined.paths, options)
    except InputError as error:
        if required:
            raise
        log.warning("Language was not mapped from rest, because %s", one_line(error))
        return None
    source = rest_source(joined, pool_quality(qualities), priors, distance, domain, seed)
    probability = language_network(cortex.signals, cortex.displacement, priors, domain)
    return FromRest(probability, source, joined.covered, joined.facts, joined.means)


def language_network(
    signals: Signals, displacement: Displacement | None, priors: Priors, domain: Domain
) -> np.ndarray:
    """The probability of language at each node, against the other networks of the prior."""
    rows = np.flatnonzero(priors.networks.flat[signals.nodes])
    nodes = signals.nodes[rows]
    start = priors.networks.flat[nodes].astype(np.int32) - 1
    if LANGUAGE - 1 not in start:
        return np.zeros(domain.shape, np.float32)
    graph = adjacency(*domain.edges(nodes, 6), len(nodes))
    # A header's rounding error must not break ties in distance.
    coords = domain.coordinates(nodes).round(2)
    if displacement:
        displacement = _of_prior(displacement.of(rows), start, coords, priors, domain)
    series = signals.scores if len(rows) == len(signals.nodes) else signals.scores[rows]
    fit = softmrf(Problem(series, start, N_NETWORKS, graph, coords, displacement), _RETENTION)
    assert fit.probabilities is not None
    return domain.scatter(nodes, fit.probabilities[:, [LANGUAGE - 1]].toarray().ravel())


def _of_prior(
    displacement: Displacement,
    start: np.ndarray,
    coords: np.ndarray,
    priors: Priors,
    domain: Domain,
) -> Displacement:
    """The same movement, with the prior's label at the place that each node came from."""
    moved, labels = displacement.vectors.any(axis=1), start.copy()
    if moved.any():
        origin = coords[moved] - displacement.vectors[moved]
        there = as_map(priors.networks, domain).at(origin).astype(np.int32)
        labels[moved] = np.where(there > 0, there - 1, start[moved])
    return replace(displacement, atlas=labels)


def rest_source(
    joined: Signals,
    quality: Quality,
    priors: Priors,
    distance: np.ndarray,
    domain: Domain,
    seed: int,
) -> Source:
    """The side comes from the series and the mirrored regions alone, and not from the map."""
    rows, denoised = rows_of(joined.nodes, priors.pairs.nodes)
    in_lesion = np.isin(priors.pairs.nodes, joined.lesion_nodes)
    has_signal = quality.has_signal & (denoised | in_lesion)
    compared = comparable(priors.pairs, has_signal & denoised, distance)
    pairs = priors.pairs[compared]
    if any(pairs.of(region).sum() < MIN_PAIRS for region in REGIONS):
        return Source(REST, {}, has_signal, np.zeros_like(compared))

    others = (priors.cortex & ~priors.areas).flat[joined.nodes]
    x = domain.coordinates(joined.nodes)[:, 0]
    sides = np.array([others & (x < 0), others & (x > 0)], np.float32)
    background = sides @ joined.scores @ joined.basis
    seconds = sum(facts["Seconds"] for facts in joined.facts)
    evidence = connectivity(joined.series(rows[compared]), pairs.of("frontal"), background, seconds)
    estimates = estimate_regions(evidence, pairs, quality.noise[compared], seed)
    return Source(REST, estimates, has_signal, compared)
