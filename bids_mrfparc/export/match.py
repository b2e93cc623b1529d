"""Tells whether a series shows the brain that was analysed, and where that brain lies in it."""

from dataclasses import dataclass
from importlib.util import find_spec

import numpy as np
from scipy import ndimage

from bids_mrfparc.errors import refusal
from bids_mrfparc.methods.alignment import correlation
from bids_mrfparc.spaces.coregister import Rigid, coregister
from bids_mrfparc.spaces.grid import Volume
from bids_mrfparc.spaces.registration import RegistrationError
from bids_mrfparc.spaces.resampling import (
    axis_shifts,
    box_grid,
    grid_around,
    moved,
    narrow,
    resample,
    resample_mask,
    seen,
)

# docs/benchmarks.md gives the pairs of scans that these limits lie between.
SAME_IMAGE = 0.9
SAME_HEAD = 0.45

_VOXEL_MM = 2.0
# Detail of this size tells one person's folds from another's, whatever the bias field.
_DETAIL_MM = 4.0
# All heads have much the same outline, so it is left out.
_RIM_MM = 6.0
_LEAST_SEEN = 0.5
_PROBE_MM = 1.0
# From the top of the head to below the cerebellum.
_HEAD_MM = 170


@dataclass(frozen=True)
class Match:
    """How the analysed T1w lies in a series."""

    to_series: np.ndarray  # (4, 4), from the T1w's points to the series', in RAS mm
    score: float
    registered: bool


class AnalysedBrain:
    """The T1w that the maps lie on, with 0 outside the brain."""

    def __init__(self, brain: Volume) -> None:
        mask = Volume(ndimage.binary_fill_holes(brain.data > 0), brain.grid)
        self.grid = grid_around(mask, _VOXEL_MM, 4 * _VOXEL_MM)
        self.image = resample(brain, self.grid)
        self.mask = resample_mask(mask, self.grid)
        self.inner = narrow(self.mask, self.grid, _RIM_MM)

    def likeness(self, series: Volume) -> float:
        """The correlation of fine detail, where the headers put it. Near 1 for the same image."""
        in_view = seen(series.grid, self.grid)
        if in_view[self.inner].mean() < _LEAST_SEEN:
            return 0.0
        ours, theirs = (
            _detail(image.data * self.mask * in_view)
            for image in (self.image, resample(series, self.grid))
        )
        return correlation(ours, theirs, self.inner & narrow(in_view, self.grid, _RIM_MM))

    def register(self, series: Volume, seed: int) -> Rigid:
        """The best rigid fit. Raises RegistrationError if there is none."""
        head = series.data > series.data.mean()
        if not head.any():
            raise RegistrationError("it is blank")
        points = series.grid.coordinates(np.flatnonzero(head))
        points = points[points[:, 2] > points[:, 2].max() - _HEAD_MM]
        coarse = resample(series, box_grid(points.min(axis=0), points.max(axis=0), _VOXEL_MM))
        # A bright scalp would outweigh the brain.
        np.minimum(coarse.data, np.percentile(series.data[head], 85), out=coarse.data)
        return coregister(self.image, self.mask, coarse, series.grid, seed)

    def same_image(self, series: Volume) -> Match:
        """Refuses any other scan, even of the same head: it may have moved."""
        score = self.likeness(series)
        if score < SAME_IMAGE:
            why = f"their detail correlates by {score:.2f}, and {SAME_IMAGE} is needed"
        elif any(self.likeness(moved(series, probe)) > score for probe in axis_shifts(_PROBE_MM)):
            why = f"it fits better {_PROBE_MM:g} mm away"
        else:
            return Match(np.eye(4), score, registered=False)
        raise refusal(
            f"it is not the image that was analysed: {why}.",
            "Check that it is this patient's. If it is another scan of the same head, "
            "or the analysed T1w is a mean of several, add --register.",
        )

    def same_head(self, series: Volume, seed: int) -> Match:
        """Register rigidly. Refuses another person's head, and a registration that failed."""
        if not find_spec("ants"):
            cause = "--register needs the extra `raw`, which is not installed."
            raise refusal(cause, "Install it with: pip install 'bids-mrfparc[raw]'")
        try:
            rigid = self.register(series, seed)
        except RegistrationError as error:
            why = str(error)
        else:
            if rigid.agreement >= max(SAME_HEAD, rigid.rival):
                return Match(rigid.matrix, rigid.agreement, registered=True)
            why = f"the edges agree by {rigid.agreement:.2f}, and {SAME_HEAD} is needed"
        raise refusal(
            f"it does not show the head that was analysed, or could not be registered: {why}.",
            "Check that it is this patient's, and use the series that the T1w was made from.",
        )


def _detail(image: np.ndarray) -> np.ndarray:
    """The image as a share of its surroundings."""
    fine = ndimage.gaussian_filter(image, 0.5)
    coarse = ndimage.gaussian_filter(image, _DETAIL_MM / _VOXEL_MM)
    return fine / np.maximum(coarse, 0.1 * coarse.mean() + 1e-9)
