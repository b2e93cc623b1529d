"""From runs to the map of their spontaneous signal."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np

from bids_mrfparc.dataset.runs import Run
from bids_mrfparc.methods.denoise import denoise
from bids_mrfparc.session.denoise import noise_model, nuisance, run_facts
from bids_mrfparc.session.sampling import Samples
from bids_mrfparc.settings import Denoising
from bids_mrfparc.spaces.domain import Domain

from .contrasts import Target
from .methods.seeds import LEFT, RIGHT, Seeds, hemisphere
from .methods.spontaneous_map import LEAST_SEED_SHARE, cross_correlations, spontaneous_map
from .regions import N_NETWORKS, Regions, network_of

log = logging.getLogger(__name__)

_DOUBTFUL_SEED_SHARE = 0.5


@dataclass(frozen=True)
class Correlations:
    """One run's."""

    nodes: np.ndarray
    r: dict[Target, np.ndarray]  # (nodes, N_NETWORKS)
    seed_shares: dict[Target, list[float]]  # how much of its left and right seeds was usable
    facts: dict[str, Any]


def correlate_run(
    samples: Samples, run: Run, regions: Regions, domain: Domain, options: Denoising
) -> Correlations:
    """The step that regresses the task out, and correlates what is left with the seeds."""
    n_dummy, keep, regressors = nuisance(samples, run, options)
    model, rows = noise_model(run, regressors), np.flatnonzero(samples.has_signal)
    series = denoise(
        samples.series, keep, model, run.tr, options.bandpass, rows, n_dummy, overwrite=True
    )
    nodes = samples.nodes[rows]
    side = hemisphere(domain.coordinates(nodes))

    r: dict[Target, np.ndarray] = {}
    seed_shares = {}
    for target, seeds in regions.seeds.items():
        seed_of_row = domain.scatter(regions.nodes, seeds.of_node + 1).flat[nodes] - 1
        seed_of_row[samples.in_lesion[rows]] = -1
        if done := [other for other in r if regions.seeds[other] is seeds]:
            r[target] = r[done[0]]
        else:
            r[target] = cross_correlations(series, side, seed_of_row, seeds, N_NETWORKS)
        seed_shares[target] = _usable_shares(seeds, seed_of_row, network_of(target))
    facts = run_facts(run, n_dummy, keep, regressors, options)
    return Correlations(nodes, r, seed_shares, facts | {"LagCorrection": samples.lag_correction})


def joined_map(runs: list[Correlations], target: Target, nodes: np.ndarray) -> np.ndarray | None:
    """The spontaneous map at `nodes`, or None without a run or a seed.

    With each run standardised, its correlations count by its length.
    """
    if not runs:
        return None
    shares = np.max([run.seed_shares[target] for run in runs], axis=0)
    _warn_of_seeds(target, shares)
    if (shares < LEAST_SEED_SHARE).all():
        return None
    total, seconds = np.zeros((2, len(nodes), N_NETWORKS), np.float32)
    for run in runs:
        _, rows, own = np.intersect1d(nodes, run.nodes, assume_unique=True, return_indices=True)
        total[rows] += run.facts["Seconds"] * np.nan_to_num(run.r[target][own])
        seconds[rows] += run.facts["Seconds"] * np.isfinite(run.r[target][own])
    with np.errstate(invalid="ignore"):
        return spontaneous_map(total / seconds, network_of(target))


def _usable_shares(seeds: Seeds, seed_of_row: np.ndarray, network: int) -> list[float]:
    shares = []
    for side in (LEFT, RIGHT):
        own = np.flatnonzero((seeds.network == network) & (seeds.side == side))
        shares.append(np.isin(seed_of_row, own).sum() / max(np.isin(seeds.of_node, own).sum(), 1))
    return shares


def _warn_of_seeds(target: Target, shares: np.ndarray) -> None:
    if isinstance(target, str):
        name = f"the {target} area"
    else:
        name = f"networks {', '.join(map(str, target))}"
    for side, other, share in zip(("left", "right"), ("right", "left"), shares, strict=True):
        seed = f"{side} seed of {name}"
        if share < LEAST_SEED_SHARE:
            log.warning(
                "The %s is lost to the lesion or has no signal. So the spontaneous map of the %s "
                "hemisphere is empty, which says nothing about its function.",
                seed,
                other,
            )
        elif share < _DOUBTFUL_SEED_SHARE:
            log.warning(
                "Only %.0f%% of the %s is left, "
                "so the spontaneous map of the %s hemisphere is less sure.",
                100 * share,
                seed,
                other,
            )
