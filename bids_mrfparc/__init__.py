"""Patient-specific functional networks around a brain lesion.

The names in ``__all__`` are the whole public API. Every submodule is private.
"""

from typing import TYPE_CHECKING, Any

from .errors import InputError

if TYPE_CHECKING:
    from .api import ImageRefinement, Refinement, refine, refine_image

__version__ = "0.1.0"
__all__ = ["ImageRefinement", "InputError", "Refinement", "refine", "refine_image"]


def __getattr__(name: str) -> Any:
    # Imported late, so that the commands can set up their environment before NumPy and Numba load.
    if name in __all__:
        from . import api

        return getattr(api, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
