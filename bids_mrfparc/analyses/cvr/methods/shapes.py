"""The prior of the response shapes h and g (Vincent 2013, section 3, "Response shapes").

The paper's prior is N(0, v Sigma). Repeated blocks cannot tell a late second hump from the
baseline, and under that prior nothing else can. So ours is N(m, v Sigma), where m is one of many
curves with a single peak, and is sampled too.
"""

from functools import cache
from itertools import product

import numpy as np
from scipy import stats

from .design import LAGS, STEP_SECONDS

_DELAYS = 0, 2, 4, 6, 9, 12, 16, 20
_RISES = 2, 3, 4.5, 6.5, 9, 12, 16, 21  # mean lags after the delay, in seconds
_ORDERS = 1, 3  # of the gamma density: an abrupt onset, and a gradual one

# Of the log-normal prior of a curve's mean lag.
_USUAL_LAG_SECONDS = 13.0
_LOG_LAG_SD = 0.55
# How far apart the mean lags of BOLD and perfusion usually are.
_COUPLING_SECONDS = 5.0
_STIFFENING_SECONDS = 8.0
_FADING_SECONDS = 15.0


def _curves() -> np.ndarray:
    edges = np.append(0, LAGS + STEP_SECONDS / 2)
    curves = np.array(
        [
            np.diff(stats.gamma.cdf(edges, order, loc=delay, scale=rise / order))
            for delay, rise, order in product(_DELAYS, _RISES, _ORDERS)
        ]
    )
    return curves / curves.sum(axis=1, keepdims=True)


CURVES = _curves()  # (curves, lags), each with the sum 1
# A gradual rise with a mean lag of 12 s. The chain starts from it.
USUAL = list(product(_DELAYS, _RISES, _ORDERS)).index((0, 12, 3))


@cache
def log_prior_of_pairs() -> np.ndarray:
    """(curves, curves) for the centres of h and of g, up to a constant.

    BOLD follows the flow, and is far less noisy, so it says when to look for perfusion. The
    coupling has heavy tails, to let the data overrule it.
    """
    lag = CURVES @ LAGS
    # Or a lag would gain from the number of curves that happen to lie near it.
    crowding = stats.norm.pdf(np.log(lag[:, None] / lag), scale=0.2).sum(axis=1)
    alone = stats.norm.logpdf(np.log(lag / _USUAL_LAG_SECONDS), scale=_LOG_LAG_SD)
    # Each gets half, because the two nearly agree and the prior would count twice.
    each = alone / 2 - np.log(crowding)
    together = stats.t.logpdf(lag[:, None] - lag, df=3, scale=_COUPLING_SECONDS)
    return each[:, None] + each + together


def smoothness() -> np.ndarray:
    """Sigma, (lags, lags), scaled so that a shape's sum has the variance 1.

    It penalises second differences. Later ones weigh more, since a response turns sharply at its
    onset and slowly in its tail. And it fades, so that the tail stays near its curve's.
    """
    second = np.diff(np.eye(len(LAGS) + 2)[:, 1:-1], 2, axis=0)
    sigma = np.linalg.inv(second.T * np.exp(LAGS / _STIFFENING_SECONDS) @ second)
    fading = np.exp(-LAGS / _FADING_SECONDS)
    sigma = fading[:, None] * sigma * fading
    return sigma / sigma.sum()
