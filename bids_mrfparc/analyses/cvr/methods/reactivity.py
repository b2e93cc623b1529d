"""From levels to the maps that users read, and to the tissue where BOLD cannot be trusted."""

from typing import NamedTuple

import numpy as np

from .design import BASELINE, BOLD, PERFUSION
from .glm import Estimate

_ERRORS = 2.0
_ABSENT_ERRORS = 1.645  # a probability of 0.95
_BOLD_ERRORS = 3.0
# What healthy tissue gains under CO2, at the least, as a share of its perfusion.
_NORMAL_RESPONSE = 0.3
_STEAL_PROBABILITY = 0.95
_STEAL_SHARE = 0.1


class Verdict(NamedTuple):
    """(nodes,) masks."""

    measured: np.ndarray
    reactive: np.ndarray
    steal: np.ndarray


def is_perfused(estimate: Estimate) -> np.ndarray:
    return estimate.levels[:, BASELINE] > _ERRORS * estimate.sd[:, BASELINE]


def quantities(estimate: Estimate) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Each quantity, and its standard deviation. A ratio to a baseline that could be 0 is NaN."""
    levels, sd = estimate.levels, estimate.sd
    baseline = np.where(is_perfused(estimate), levels[:, BASELINE], np.nan)
    ratio = levels[:, PERFUSION] / baseline
    # By the delta method.
    variance = (
        sd[:, PERFUSION] ** 2 - 2 * ratio * estimate.covariance + (ratio * sd[:, BASELINE]) ** 2
    )
    percent = 100 / np.where(estimate.signal > 0, estimate.signal, np.nan)

    def named(values: np.ndarray, cvr: np.ndarray) -> dict[str, np.ndarray]:
        perfusion = {"baseperf": values[:, BASELINE], "deltaperf": values[:, PERFUSION]}
        return perfusion | {"deltabold": percent * values[:, BOLD], "cvr": 100 * cvr}

    return named(levels, ratio), named(sd, np.sqrt(np.maximum(variance, 0)) / baseline)


def judge(
    estimate: Estimate,
    reactive: np.ndarray,
    steal: np.ndarray,
    threshold: np.ndarray,
    grey: np.ndarray,
) -> Verdict:
    """`reactive` and `steal` are the probabilities of a plateau beyond each node's `threshold`.

    A node that shows no response counts as measured only if a normal one would have stood out,
    both from the noise that its parcel shares and from its own. A weakly perfused node can only
    have a small response. And where BOLD responds normally the two signals disagree, most often
    because noise has hidden the perfusion response.
    """
    perfused = is_perfused(estimate)
    bold, plateau, baseline = estimate.levels.T
    typical = perfused & grey
    usual = np.median(baseline[typical])
    gain = max(np.median(plateau[typical]) / usual, _NORMAL_RESPONSE)
    absent = plateau + threshold < gain * usual
    absent &= plateau + _ABSENT_ERRORS * estimate.sd[:, PERFUSION] < gain * baseline
    least_bold = np.maximum(np.median(bold[typical]) / 2, _BOLD_ERRORS * estimate.sd[:, BOLD])
    disagree = (bold > least_bold) & (steal < 0.5)
    measured = perfused & ((reactive >= 0.5) | (absent & ~disagree))
    falls = (steal >= _STEAL_PROBABILITY) & (plateau < -_STEAL_SHARE * baseline)
    return Verdict(measured, measured & (reactive >= 0.5), measured & falls)
