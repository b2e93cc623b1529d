"""The steps of combo mapping that need a run's series."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from bids_mrfparc.dataset.conditions import Condition
from bids_mrfparc.dataset.runs import Run
from bids_mrfparc.methods.denoise import denoise
from bids_mrfparc.methods.signals import sum_by_label
from bids_mrfparc.session.denoise import noise_model, nuisance, run_facts
from bids_mrfparc.session.sampling import Samples
from bids_mrfparc.session.tasks import task_design
from bids_mrfparc.settings import Denoising
from bids_mrfparc.spaces.domain import Domain

from .electrodes import Electrodes
from .methods.combo import (
    FOOT_WITHIN_MM,
    Seeds,
    cross_correlations,
    find_seeds,
    hemisphere,
    signal_variances,
)
from .plan import Contrast, Target

# The seeds have Yeo's 7 networks, counted from 0. The hand takes the somatomotor one's number, and two follow.
HAND, TONGUE, CHOSEN, N_NETWORKS = 1, 7, 8, 9
_YEO17_HAND, _YEO17_TONGUE = 3, 4


@dataclass(frozen=True)
class Regions:
    """The seeds have one value for each of `nodes`."""

    nodes: np.ndarray
    seeds: dict[Target, Seeds]  # The hand and the tongue share theirs.
    areas: dict[Target, np.ndarray]  # flat indices of each target's region in the atlas

    def network(self, target: Target) -> int:
        return HAND if target == "hand" else TONGUE if target == "tongue" else CHOSEN


@dataclass(frozen=True)
class Correlations:
    nodes: np.ndarray
    r: dict[Target, np.ndarray]  # (nodes, N_NETWORKS)
    seeds_left: dict[
        Target, np.ndarray
    ]  # the share of the target's seeds that had signal, left and right
    facts: dict[str, Any]


def find_regions(
    yeo7: np.ndarray, yeo17: np.ndarray, atlas: np.ndarray, targets: list[Target], domain: Domain
) -> Regions:
    nodes = np.flatnonzero((yeo7 > 0) | (atlas > 0))
    coords, fine = domain.coordinates(nodes), yeo17.flat[nodes]
    networks = np.where(yeo7.flat[nodes] == HAND + 1, -1, yeo7.flat[nodes] - 1)
    networks[fine == _YEO17_HAND] = np.where(
        np.abs(coords[fine == _YEO17_HAND, 0]) > FOOT_WITHIN_MM, HAND, -1
    )
    networks[fine == _YEO17_TONGUE] = TONGUE
    geometry = hemisphere(coords), domain.sizes(nodes), domain.edges(nodes, 26)[0]
    regions, motor = Regions(nodes, {}, {}), find_seeds(networks, *geometry)
    for target in targets:
        own = (
            networks
            if isinstance(target, str)
            else np.where(np.isin(atlas.flat[nodes], target), CHOSEN, networks)
        )
        regions.seeds[target] = motor if isinstance(target, str) else find_seeds(own, *geometry)
        regions.areas[target] = nodes[own == regions.network(target)]
    return regions


def correlate_run(
    samples: Samples, run: Run, regions: Regions, domain: Domain, options: Denoising
) -> Correlations:
    """Correlates what is left after the task is regressed out with the seeds of the other hemisphere."""
    n_dummy, keep, regressors = nuisance(samples, run, options)
    model, rows = noise_model(run, regressors), np.flatnonzero(samples.has_signal)
    series = denoise(
        samples.series, keep, model, run.tr, options.bandpass, rows, n_dummy, overwrite=True
    )
    nodes = samples.nodes[rows]
    side = hemisphere(domain.coordinates(nodes))
    result = Correlations(nodes, {}, {}, run_facts(run, n_dummy, keep, regressors, options))
    done: dict[int, np.ndarray] = {}
    for target, seeds in regions.seeds.items():
        region = (
            domain.scatter(regions.nodes, seeds.region + 1).flat[nodes] * ~samples.in_lesion[rows]
            - 1
        )
        if id(seeds) not in done:
            done[id(seeds)] = cross_correlations(
                series, side, region.astype(np.int32), seeds, N_NETWORKS
            )
        result.r[target] = done[id(seeds)]
        own = [
            np.flatnonzero((seeds.network == regions.network(target)) & (seeds.side == s))
            for s in (-1, 1)
        ]
        shares = [
            np.isin(region, parts).sum() / max(np.isin(seeds.region, parts).sum(), 1)
            for parts in own
        ]
        result.seeds_left[target] = np.array(shares)
    return result


def near(coords: np.ndarray, points: np.ndarray, radius: float) -> np.ndarray:
    """Which of `coords` lie within `radius` of any point."""
    if not len(points):
        return np.zeros(len(coords), bool)
    return KDTree(points).query(coords, distance_upper_bound=radius + 1e-6)[0] < np.inf


def positive_electrodes(electrodes: Electrodes, contrast: Contrast) -> np.ndarray:
    """A one-sided movement is judged only by the electrodes over its own hemisphere."""
    condition = contrast.condition
    chosen = electrodes.positive(condition.part, condition.trial_type, condition.name)
    return chosen & on_expected_side(hemisphere(electrodes.points), contrast)


def on_expected_side(side: np.ndarray, contrast: Contrast) -> np.ndarray:
    return side != {"left": 1, "right": -1}.get(contrast.hemisphere or "", 2)


def measure_variances(
    samples: Samples,
    run: Run,
    conditions: list[Condition],
    contrasts: list[Contrast],
    regions: Regions,
    domain: Domain,
    electrodes: Electrodes | None,
    radius: float,
) -> dict[str, tuple[str, np.ndarray]]:
    """For each of the run's conditions: the kind of region, and the mean `signal_variances` of its hemispheres."""
    keep, design, columns = task_design(samples, run, conditions)
    coords, healthy = domain.coordinates(samples.nodes), samples.has_signal & ~samples.in_lesion
    side, result = hemisphere(coords), {}

    def mean(chosen: np.ndarray) -> np.ndarray:
        return sum_by_label(samples.series, chosen.astype(np.int32) - 1, 1)[0, keep] / chosen.sum()

    for contrast in contrasts:
        if contrast.target is None or (column := columns.get(contrast.condition.name)) is None:
            continue
        area = np.isin(samples.nodes, regions.areas[contrast.target]) & healthy
        kind, region = "atlas", area & on_expected_side(side, contrast)
        if electrodes:
            stimulated = (
                near(coords, electrodes.points[positive_electrodes(electrodes, contrast)], radius)
                & healthy
            )
            kind, region = ("stimulation", stimulated) if stimulated.any() else (kind, region)
        parts = [
            signal_variances(mean(own), mean(opposite) if opposite.any() else None, design, column)
            for own, opposite in ((region & (side == s), area & (side == -s)) for s in (-1, 1))
            if own.any()
        ]
        if parts:
            result[contrast.condition.name] = kind, np.mean(parts, axis=0)
    return result
