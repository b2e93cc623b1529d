"""How well a method's map holds from one half of the data to the other."""

from dataclasses import replace

import numpy as np

from bids_mrfparc.methods.fit import Problem
from bids_mrfparc.methods.signals import unit

from .measures import dice, homogeneity
from .model import Model
from .parcellate import parcellate


def split_half(problem: Problem, method: str, model: Model) -> tuple[np.ndarray, np.ndarray]:
    """For each network: Dice between the halves' fits, and their homogeneity on the other half."""
    halves = [unit(half) for half in np.array_split(problem.series, 2, axis=1)]
    a, b = (parcellate(replace(problem, series=half), method, model).labels for half in halves)
    n = problem.n_networks
    return dice(a, b, n), (homogeneity(halves[1], a, n) + homogeneity(halves[0], b, n)) / 2
