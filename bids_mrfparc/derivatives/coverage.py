"""Where a result's scans had no signal, so that an area may lie there unseen."""

import numpy as np

from bids_mrfparc.spaces.domain import Domain, as_map, as_volume
from bids_mrfparc.spaces.grid import Volume
from bids_mrfparc.spaces.resampling import widen

from .backdrops import stored_backdrop
from .records import Record

_SIGNAL, _NO_SIGNAL = 1, 2
# A brain mask always trims a thin rim of the atlas's cortex.
_RIM_MM, _RIM_VOXELS = 4.5, 1.5


def coverage_arrays(
    cortex: np.ndarray, with_signal: np.ndarray, domain: Domain
) -> dict[str, np.ndarray]:
    """For a result's `qc.npz`. Both are flat indices: where it looked, and where it could."""
    states = domain.scatter(cortex, np.full(len(cortex), _NO_SIGNAL, np.uint8))
    states.ravel()[with_signal] = _SIGNAL
    return {"coverage": as_volume(as_map(states, domain)).data}


def unseen_cortex(record: Record) -> Volume | None:
    """True in the holes, outside the lesion. None if there is none, or the result does not say."""
    stored = stored_backdrop(record, ("coverage", "lesion"))
    if "coverage" not in stored:
        return None
    states, grid = stored["coverage"].data, stored["coverage"].grid
    healthy, rim = ~stored["lesion"].data, max(_RIM_MM, _RIM_VOXELS * grid.zooms.max())
    missing = healthy & (states == _NO_SIGNAL)
    deep = missing & ~widen(healthy & (states == _SIGNAL), grid, rim)
    return Volume(missing & widen(deep, grid, rim), grid) if deep.any() else None
