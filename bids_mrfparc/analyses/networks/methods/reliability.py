"""How well a method's map holds from one half of the data to the other."""

from dataclasses import replace

import numpy as np

from bids_mrfparc.methods.fit import Problem

from .halves import independent_halves
from .measures import dice, homogeneity
from .model import Model
from .parcellate import parcellate


def split_half(
    problem: Problem, basis: np.ndarray, method: str, model: Model
) -> tuple[np.ndarray, np.ndarray]:
    """For each network: Dice between the halves' fits, and their homogeneity on the other half.

    The problem's series are scores on the (n, time) `basis`.
    """
    halves = independent_halves(problem.series, basis)
    a, b = (parcellate(replace(problem, series=half), method, model).labels for half in halves)
    n = problem.n_networks
    return dice(a, b, n), (homogeneity(halves[1], a, n) + homogeneity(halves[0], b, n)) / 2
