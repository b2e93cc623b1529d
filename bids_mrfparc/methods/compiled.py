"""Compiles the inner loops."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba import njit

from .kernel_cache import CheckedFiles, copy_whole


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile with Numba.

    Sums may be reordered, so that they vectorise; NaN and infinity keep their rules.
    """
    options = {"nogil": True, "fastmath": {"reassoc"}, "error_model": "numpy"}
    try:
        compiled = njit(cache=True, **options)(function)
    except RuntimeError:  # Numba found no folder that it may write to.
        return njit(**options)(function)
    compiled._cache._cache_file = CheckedFiles(compiled._cache._cache_file)
    # Numba will not read a cache that it cannot write to, so a read-only install's is copied to the
    # one in use.
    source = Path(function.__code__.co_filename)
    for made in source.with_name("__pycache__").glob(f"{source.stem}.{function.__name__}-*.nb?"):
        if not (target := Path(compiled.stats.cache_path, made.name)).exists():
            copy_whole(made, target)
    return compiled


@kernel
def load_runtime() -> None:
    """A process's first call to any kernel takes half a second.

    Workers forked after this one are spared it.
    """
