"""The pictures' raw material, stored with the results so that a report needs no input file."""

import logging

import numpy as np

from ..dataset.images import open_volume
from ..errors import InputError
from ..spaces.grid import Volume
from .plan import Unit
from .signals import Signals

log = logging.getLogger(__name__)


def quality_arrays(unit: Unit, labels: np.ndarray, lesion: np.ndarray, joined: Signals) -> dict[str, np.ndarray]:
    """Volumes are in RAS order."""
    arrays = {"affine": unit.grid.affine, "atlas": labels.astype(np.min_scalar_type(labels.max())), "lesion": lesion}
    arrays["mean"] = _grey(np.mean([mean.on(unit.grid) for mean in joined.means], axis=0))
    if unit.session.t1w:
        try:
            t1w = Volume.read(open_volume(unit.session.t1w.path))
        except InputError as error:  # It is only a backdrop, and must not cost the results.
            log.warning("The T1w is left out of the report, because %s", " ".join(str(error).split()))
        else:
            step = np.maximum(1, np.floor(1.05 / t1w.grid.zooms)).astype(int)
            arrays["t1w"] = _grey(t1w.data[:: step[0], :: step[1], :: step[2]])
            arrays["t1w_affine"] = t1w.grid.affine * [*step, 1]
    return arrays | {f"run{i}_{name}": values for i, run in enumerate(joined.qc) for name, values in run.items()}


def _grey(volume: np.ndarray) -> np.ndarray:
    """256 grey levels, with the brightest 0.5% of the head at white."""
    positive = volume[volume > max(volume.mean(), 0)]
    white = np.percentile(positive, 99.5) if len(positive) else 1
    return np.clip(volume / white * 255, 0, 255).astype(np.uint8)
