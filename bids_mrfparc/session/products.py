"""What one analysis publishes and another may ask for by name."""

from dataclasses import dataclass

import numpy as np

from bids_mrfparc.spaces.domain import Map
from bids_mrfparc.wording import listed

UNCOUPLED = "uncoupled"
# Noise alone puts 1 or 2% of healthy grey matter in the mask.
NOTABLE_SHARE = 0.05


@dataclass(frozen=True)
class Uncoupled:
    """Where the vessels do not respond, so that BOLD may miss function."""

    mask: Map
    measured: Map  # where that could be told
    source: str  # the mask's BIDS URI


def uncoupled_at(products: list[Uncoupled], points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whether any product calls each of the (n, 3) points, in mm, uncoupled; and measured."""
    uncoupled = np.any([product.mask.at(points) for product in products], axis=0)
    measured = np.any([product.measured.at(points) for product in products], axis=0)
    return uncoupled, measured


def uncoupled_warning(shares: list[tuple[str, float]]) -> str | None:
    """The warning for areas, by name, of which these shares are uncoupled. None if all are small."""
    notable = sorted((pair for pair in shares if pair[1] >= NOTABLE_SHARE), key=lambda p: -p[1])
    if not notable:
        return None
    areas = listed([f"{share:.0%} of {name}" for name, share in notable], 8)
    return f"The vessels do not react to CO2 in {areas}. BOLD may miss function there."
