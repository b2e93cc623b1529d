"""Vasoreactivity's part of the summary: where BOLD may miss function."""

import numpy as np

from bids_mrfparc.derivatives.records import Record
from bids_mrfparc.derivatives.summary import Limit
from bids_mrfparc.spaces.domain import as_volume

from .tables import read_uncoupled

# Noise alone puts 1 or 2% of healthy grey matter in the mask.
_NOTABLE_SHARE = 0.05
_SUSPECT_SHARE = 0.5


def limits(record: Record) -> list[Limit]:
    product = read_uncoupled(record)
    measured = as_volume(product.measured)
    measured_ml = np.count_nonzero(measured.data) * measured.grid.voxel_ml
    uncoupled_ml = record["UncoupledVolumeMl"]
    if not measured_ml:
        return [Limit("Vessels", "The CO2 scan was too noisy to judge them.", True)]
    text = f"No response to CO2 in {uncoupled_ml:.0f} of the {measured_ml:.0f} ml measured."
    if uncoupled_ml > _SUSPECT_SHARE * measured_ml:
        text += " That much can mean that the gas or its timing failed."
    is_notable = uncoupled_ml >= _NOTABLE_SHARE * measured_ml
    return [Limit("Vessels", text, is_notable, product.mask, product.measured)]
