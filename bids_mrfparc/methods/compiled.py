"""Compiles the inner loops."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numba import njit

from .kernel_cache import KernelCache, copy_whole


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile with Numba.

    Sums may be reordered, so that they vectorise; NaN and infinity keep their rules.
    """
    compiled = njit(nogil=True, fastmath={"reassoc"}, error_model="numpy")(function)
    try:
        compiled._cache = KernelCache(function)
    except RuntimeError:  # Numba found no folder that it may write to.
        return compiled
    # Numba will not read a cache that it cannot write to, so a read-only install's is copied to the
    # one in use.
    source = Path(function.__code__.co_filename)
    for made in source.with_name("__pycache__").glob(f"{source.stem}.{function.__name__}-*.nb?"):
        if not (target := Path(compiled.stats.cache_path, made.name)).exists():
            copy_whole(made, target)
    return compiled


@kernel
def load_runtime() -> np.ndarray:
    """A process's first call to a kernel imports parts of Numba.

    Workers forked after this one are spared it.
    """
    return np.flatnonzero(np.zeros(1))
