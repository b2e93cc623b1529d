"""The priors of the levels and hyperparameters (Vincent 2013, section 3), and a chain's start."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from .design import BASELINE
from .glm import Estimate
from .likelihood import Likelihood
from .noise import Noise
from .sampler import Prior, State
from .shapes import CURVES, USUAL, log_prior_of_pairs

# Standard deviations of a shape's sum around its curve's. With no limit, the shapes fit noise.
_SHAPE_SD = 0.04
_SHAPE_SD_LIMIT = 0.08
# Standard deviations, as shares of the whole brain's levels.
_STILL_SD = 0.1
_RESPONDING_SD = 0.15
_MEAN_SD = 3.0
# The sizes of the features, beside the constant's 1.
_PERFUSION_FEATURE = 0.3
_PATTERN_FEATURES = 1.5
_CHANCE = stats.chi2.isf(0.05, df=2)


class Scales(NamedTuple):
    """Sizes in the whole brain, which make the priors weak in any units."""

    levels: np.ndarray  # (2,) root mean squares of the BOLD and perfusion responses
    baseline: float  # typical of perfused tissue

    @classmethod
    def of(cls, glm: Estimate) -> "Scales":
        size = np.abs(glm.levels)
        # Vessels and the brain's edge give a few huge values.
        trimmed = np.minimum(size, np.percentile(size, 95, axis=0))[:, :BASELINE]
        return cls(np.sqrt((trimmed**2).mean(axis=0)), float(np.percentile(size[:, BASELINE], 75)))


def weak_prior(
    likelihood: Likelihood, noise: Noise, perfusion: np.ndarray, scales: Scales, log_z: np.ndarray
) -> Prior:
    """For a parcel with (nodes,) mean `perfusion`. A variance's prior weighs as three values."""
    curves = likelihood.coefficients(CURVES)
    information = likelihood.information(curves)
    # With equal effects on the signal, the chain can change its curve and keep its levels.
    curves *= np.sqrt(information[:, [USUAL]] / information)[..., None]
    return Prior(
        weight=1.5,
        curves=np.ascontiguousarray(curves),
        log_pairs=log_prior_of_pairs(),
        shape_scale=_SHAPE_SD**2,
        shape_limit=_SHAPE_SD_LIMIT**2,
        features=_features(perfusion / scales.baseline, noise.patterns),
        level_scale=np.outer(scales.levels, [_STILL_SD, _RESPONDING_SD]) ** 2,
        mean_variance=(_MEAN_SD * scales.levels) ** 2,
        log_z=log_z,
        field=_field(likelihood, noise, curves[:, USUAL]),
    )


def _features(perfusion: np.ndarray, patterns: np.ndarray) -> np.ndarray:
    """Tissue with more blood responds more, and also fluctuates more.

    With one mean for the whole class, that part of a response would be removed as shared noise.
    """
    spread = _PERFUSION_FEATURE * (perfusion - perfusion.mean())
    patterns = _PATTERN_FEATURES * patterns / np.sqrt((patterns**2).sum(axis=0).mean())
    return np.ascontiguousarray(np.vstack([np.ones(len(perfusion)), spread, patterns]))


def _field(likelihood: Likelihood, noise: Noise, shapes: np.ndarray) -> np.ndarray:
    """Favours the responding class for a node whose effects stand out from all of its noise.

    Or the other class would take a parcel's weaker responders, and call their response noise.
    """
    levels, information = likelihood.least_squares(shapes)
    return np.maximum(information @ levels**2 / noise.total - _CHANCE, 0) / 2


def starting_state(likelihood: Likelihood, prior: Prior) -> State:
    """Least squares with the usual curve, and every node in the responding class."""
    shapes = prior.curves[:, USUAL].copy()
    levels, _ = likelihood.least_squares(shapes)
    slopes = np.zeros((2, len(prior.features)))
    slopes[:, 0] = levels.mean(axis=1)
    return State(
        shapes=shapes,
        centres=np.full(2, USUAL),
        shape_variance=np.full(2, prior.shape_scale),
        levels=np.ascontiguousarray(levels),
        classes=np.ones(levels.shape[1], np.int64),
        slopes=slopes,
        slope_variance=prior.level_scale[:, 1].copy(),
        variance=prior.level_scale + np.outer(levels.var(axis=1), [0, 0.5]),
        beta=np.array([0.5]),
    )
