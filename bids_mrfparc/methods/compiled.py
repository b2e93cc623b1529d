"""Compiles the inner loops."""

from collections.abc import Callable
from typing import Any

from numba import njit


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile with Numba. Sums may be reordered, so that they vectorise; NaN and infinity keep their rules."""
    options = {"nogil": True, "fastmath": {"reassoc"}, "error_model": "numpy"}
    try:
        return njit(cache=True, **options)(function)
    except RuntimeError:  # Numba found no folder that it may write to.
        return njit(**options)(function)
