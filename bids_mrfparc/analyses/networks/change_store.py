"""What each result keeps for a comparison with another visit, and how it is read back."""

import zlib
from zipfile import BadZipFile

import numpy as np

from bids_mrfparc.derivatives.records import Record
from bids_mrfparc.errors import InputError
from bids_mrfparc.session.cortex import Cortex
from bids_mrfparc.spaces.domain import Domain

from .methods.patterns import Pattern, measure_pattern

# A change to what `measure_pattern` gives needs a new prefix, so that older results are refused.
_PREFIX = "pattern"
_FEATURES = ("whole", "first", "second")
_SCALE = 127


def pattern_arrays(cortex: Cortex, domain: Domain) -> dict[str, np.ndarray]:
    """Entries for the result's qc.npz."""
    signals = cortex.signals
    pattern = measure_pattern(signals.scores, domain.coordinates(signals.nodes), signals.basis)
    return {f"{_PREFIX}_cells": pattern.cells} | {
        f"{_PREFIX}_{name}": np.rint(_SCALE * getattr(pattern, name)).astype(np.int8)
        for name in _FEATURES
    }


def read_arrays(record: Record) -> tuple[Pattern, np.ndarray | None]:
    """The stored pattern, and which nodes are uncoupled if that is known."""
    path = record.file("qc.npz")
    try:
        with np.load(path) as arrays:
            if f"{_PREFIX}_cells" not in arrays:
                raise InputError(
                    f"The result for {record.title} was made by a version that did not keep its "
                    "split-half noise. Run that session again."
                )
            features = (arrays[f"{_PREFIX}_{name}"] / np.float32(_SCALE) for name in _FEATURES)
            return Pattern(arrays[f"{_PREFIX}_cells"], *features), arrays.get("uncoupled")
    except (OSError, EOFError, ValueError, BadZipFile, zlib.error) as error:
        raise InputError(f"{path.name} is damaged ({error}). Run that session again.") from None
