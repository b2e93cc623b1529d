"""What each result keeps for a comparison with another visit, and how it is read back."""

import zlib
from dataclasses import dataclass
from zipfile import BadZipFile

import numpy as np

from bids_mrfparc.derivatives.maps import read_map
from bids_mrfparc.derivatives.records import Record
from bids_mrfparc.derivatives.tables import read_frame
from bids_mrfparc.errors import InputError
from bids_mrfparc.spaces.domain import Domain, Map

from .methods.change import Nodes
from .methods.patterns import Pattern, measure_pattern
from .tables import lesion_mask, main_method

# A change to what `measure_pattern` gives needs a new prefix, so that older results are refused.
_PREFIX = "pattern"
_FEATURES = ("whole", "first", "second")
_SCALE = 127


@dataclass(frozen=True)
class Visit:
    """One stored result. `nodes` and `uncoupled` are in the order of `indices`."""

    domain: Domain
    indices: np.ndarray  # flat, in the domain
    nodes: Nodes
    uncoupled: np.ndarray
    lesion: Map | None
    pattern: Pattern


def pattern_arrays(series: np.ndarray, coords: np.ndarray) -> dict[str, np.ndarray]:
    """Entries for the result's qc.npz, from its (nodes, time) series at (nodes, 3) mm."""
    pattern = measure_pattern(series, coords)
    return {f"{_PREFIX}_cells": pattern.cells} | {
        f"{_PREFIX}_{name}": np.rint(_SCALE * getattr(pattern, name)).astype(np.int8)
        for name in _FEATURES
    }


def read_visit(record: Record) -> Visit:
    """Refuses a result that is damaged, or that keeps no pattern."""
    pattern, uncoupled = _read_arrays(record)
    method = main_method(record)
    labels = read_map(record.file("dseg", desc=method))
    ids = read_frame(record.file("dseg.tsv", desc=method), needed=("index",))["index"].to_numpy()
    domain, indices = labels.grid, np.flatnonzero(labels.data)
    networks = np.searchsorted(ids, labels.data.ravel()[indices])
    nodes = Nodes(domain.coordinates(indices), networks, domain.sizes(indices))
    if uncoupled is None:
        uncoupled = np.zeros(len(indices), bool)
    lesion = read_map(lesion_mask(record)) if record["Lesion"] else None
    return Visit(domain, indices, nodes, uncoupled, lesion, pattern)


def _read_arrays(record: Record) -> tuple[Pattern, np.ndarray | None]:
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
