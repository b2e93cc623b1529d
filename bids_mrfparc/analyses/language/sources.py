"""What rest and each task have in common as a source of the side: coverage, noise and an index."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bids_mrfparc.dataset.runs import Run
from bids_mrfparc.session.denoise import kept_volumes
from bids_mrfparc.session.sampling import Samples
from bids_mrfparc.spaces.domain import Domain
from bids_mrfparc.spaces.grid import Grid

from .methods.evidence import Evidence
from .methods.index import Estimate, estimate
from .methods.pairs import REGIONS, Pairs
from .priors import Priors

REST, COMBINED, ALL = "rest", "combined", "all"
# Tissue this near the lesion is left out with its twin: its vessels may be abnormal.
LEFT_OUT_MM = 6.0
# A node with less than this share of its twin's intensity has lost its signal.
DROPOUT = 0.4
MIN_PAIRS = 10


@dataclass(frozen=True)
class Quality:
    """Of one run or several, at the (pairs, 2) nodes."""

    has_signal: np.ndarray
    noise: np.ndarray  # of fast changes; as a share of the intensity, where that is known


@dataclass(frozen=True)
class Source:
    """Rest, or one language condition."""

    name: str
    estimates: dict[str, Estimate]  # by region, for those that have enough pairs
    has_signal: np.ndarray  # (pairs, 2)
    compared: np.ndarray  # (pairs,)
    is_reversed: bool = False  # The signal falls with the task, as with events a block off.

    @property
    def above_noise(self) -> bool:
        return any(found.above_noise for found in self.estimates.values())


def rows_of(nodes: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each wanted node is among the ascending `nodes`, and whether it is there at all."""
    rows = np.minimum(np.searchsorted(nodes, wanted), len(nodes) - 1)
    return rows, nodes[rows] == wanted


def measure_quality(samples: Samples, run: Run, priors: Priors, domain: Domain) -> Quality:
    rows, sampled = rows_of(samples.nodes, priors.pairs.nodes)
    has_signal = sampled & samples.has_signal[rows]
    _, keep = kept_volumes(samples, run)
    noise = np.diff(samples.stored[rows][..., keep], n=2).std(axis=-1)
    if samples.mean and isinstance(domain, Grid):
        intensity = samples.mean.on(domain).flat[priors.pairs.nodes]
        has_signal &= intensity > DROPOUT * np.abs(intensity[:, ::-1])
        noise = noise / np.where(has_signal, intensity, 1)
    return Quality(has_signal & (noise > 0), noise)


def pool_quality(runs: Sequence[Quality]) -> Quality:
    has_signal = np.all([run.has_signal for run in runs], axis=0)
    return Quality(np.asarray(has_signal), np.mean([run.noise for run in runs], axis=0))


def comparable(pairs: Pairs, has_signal: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """True at the pairs whose nodes both have signal, and are clear of the lesion."""
    return (has_signal & (distance.flat[pairs.nodes] > LEFT_OUT_MM)).all(axis=1)


def estimate_regions(
    evidence: Evidence, pairs: Pairs, noise: np.ndarray, seed: int
) -> dict[str, Estimate]:
    """The arrays are those of the comparable pairs alone."""
    ratio = noise[:, 0] / noise[:, 1]
    for region in REGIONS:
        if (own := pairs.of(region)).any():
            ratio[own] = np.median(ratio[own])
    rng, estimates = np.random.default_rng(seed), {}
    for region in (*REGIONS, ALL):
        if (own := pairs.of(region)).sum() >= MIN_PAIRS:
            estimates[region] = estimate(evidence[own], pairs.patch[own], ratio[own], rng)
    return estimates
