"""Runs a parcellation method by its name."""

from bids_mrfparc.methods.fit import Fit, Problem
from bids_mrfparc.methods.softmrf import softmrf

from .liu import liu
from .model import Model
from .mrf import mrf
from .wang import wang


def parcellate(problem: Problem, method: str, model: Model) -> Fit:
    match method:
        case "atlas":
            return Fit(problem.atlas, 0, converged=True)
        case "liu":
            return liu(problem, model.liu_confidence, model.retention)
        case "wang":
            return wang(problem)
        case "softmrf":
            return softmrf(problem, model.retention)
        case "mrf":
            return mrf(problem, float(model.beta), int(model.sweeps), model.retention)
    raise ValueError(f"unknown method {method!r}")
