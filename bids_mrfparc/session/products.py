"""What one analysis publishes and another may ask for by name."""

from dataclasses import dataclass

import numpy as np

from bids_mrfparc.spaces.domain import Map
from bids_mrfparc.wording import listed

# Noise alone puts 1 or 2% of healthy grey matter in the mask.
NOTABLE_SHARE = 0.05
SILENT_AREA = "the vessels here do not respond, so a silent area may still work"


@dataclass(frozen=True)
class Uncoupled:
    """The product "uncoupled": where the vessels do not respond, so BOLD may miss function."""

    mask: Map
    measured: Map  # where that could be told
    source: str  # the mask's BIDS URI
    from_rest: bool = False  # weaker evidence than a challenge with CO2


def uncoupled_at(products: list[Uncoupled], points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whether any product calls each of the (n, 3) points, in mm, uncoupled; and measured.

    Rest counts only where no challenge could tell.
    """
    uncoupled, measured, challenged = np.zeros((3, len(points)), bool)
    for product in sorted(products, key=lambda product: product.from_rest):
        says = product.mask.at(points) > 0
        measured |= product.measured.at(points) > 0
        if product.from_rest:
            uncoupled |= says & ~challenged
        else:
            uncoupled |= says
            challenged = measured.copy()
    return uncoupled, measured


def uncoupled_warning(shares: list[tuple[str, float]], products: list[Uncoupled]) -> str | None:
    """The warning for named areas, of which these shares are uncoupled. None if all are small."""
    notable = sorted((pair for pair in shares if pair[1] >= NOTABLE_SHARE), key=lambda p: -p[1])
    if not notable:
        return None
    areas = listed([f"{share:.0%} of {name}" for name, share in notable], 8)
    finding = f"The vessels do not react to CO2 in {areas}."
    if all(product.from_rest for product in products):
        finding = f"The resting signal, which is weaker evidence than CO2, is missing in {areas}."
    return f"{finding} BOLD may miss function there: {SILENT_AREA}."
