"""Delays by hemisphere and by network."""

import numpy as np

from bids_mrfparc.methods.delays import Delays
from bids_mrfparc.methods.signals import mean_by_label


def hemisphere_means(delays: Delays) -> tuple[float, float]:
    """The mean valid delay of the left and of the right cortex. A median would miss a territory."""
    cells = delays.cells
    ml = cells.ml * (cells.cortex & delays.valid)
    sums = np.bincount(cells.right, ml * delays.seconds, 2)
    with np.errstate(invalid="ignore"):
        left, right = sums / np.bincount(cells.right, ml, 2)
    return float(left), float(right)


def network_delays(
    seconds: np.ndarray,
    valid: np.ndarray,
    late: np.ndarray,
    right: np.ndarray,
    networks: np.ndarray,
    n_networks: int,
) -> dict[str, np.ndarray]:
    """One row for each network, from one value for each node. NaN where none is valid."""

    def mean(chosen: np.ndarray) -> np.ndarray:
        return mean_by_label(seconds[chosen], networks[chosen], n_networks)

    left_s, right_s = mean(valid & ~right), mean(valid & right)
    return {
        "delay_s": mean(valid),
        "left_s": left_s,
        "right_s": right_s,
        "difference_s": left_s - right_s,
        "late_share": mean_by_label(late, networks, n_networks),
        "valid_share": mean_by_label(valid, networks, n_networks),
    }
