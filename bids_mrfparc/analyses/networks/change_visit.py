"""One stored result, as it is compared with another visit's."""

from dataclasses import dataclass

import numpy as np

from bids_mrfparc.derivatives.maps import read_map
from bids_mrfparc.derivatives.records import Record
from bids_mrfparc.derivatives.tables import read_frame
from bids_mrfparc.spaces.domain import Domain, Map

from .change_store import read_arrays
from .methods.change import Nodes
from .methods.patterns import Pattern
from .stored import lesion_mask, main_method


@dataclass(frozen=True)
class Visit:
    """One stored result. `nodes` and `uncoupled` are in the order of `indices`."""

    domain: Domain
    indices: np.ndarray  # flat, in the domain
    nodes: Nodes
    uncoupled: np.ndarray
    lesion: Map | None
    pattern: Pattern


def read_visit(record: Record) -> Visit:
    """Refuses a result that is damaged, or that keeps no pattern."""
    pattern, uncoupled = read_arrays(record)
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
