"""The methods' names and parameters."""

from dataclasses import dataclass
from numbers import Integral, Real

from bids_mrfparc.errors import InputError

METHODS = ("atlas", "liu", "wang", "mrf", "softmrf")  # From the baselines to the best.
LIMITS = {
    "beta": (-100, 100),
    "sweeps": (1, 10_000),
    "retention": (0, 1),
    "liu_confidence": (0, 1000),
}


@dataclass(frozen=True)
class Model:
    """`refine` describes each parameter."""

    beta: float = -0.5
    sweeps: int = 100
    retention: float = 0.98
    neighbors: int = 6
    liu_confidence: float = 1.5


def check_model(model: Model) -> Model:
    """Returns the model, or refuses a parameter that is out of its range."""
    for name, (low, high) in LIMITS.items():
        value = getattr(model, name)
        kind, noun = (Integral, "whole number") if name == "sweeps" else (Real, "number")
        if not isinstance(value, kind) or not low <= float(value) <= high:
            raise InputError(f"{name} is {value!r}. It must be a {noun} from {low} to {high}.")
    if model.retention == 0:
        raise InputError(
            "retention is 0, which would stop before the first iteration. It must be above 0."
        )
    if model.neighbors not in (6, 18, 26):
        raise InputError(f"neighbors is {model.neighbors!r}. Choose from 6, 18 and 26.")
    return model
