"""Reads the scans that a registration works on."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from bids_mrfparc.errors import refusal
from bids_mrfparc.formats.images import open_volume
from bids_mrfparc.formats.names import File
from bids_mrfparc.spaces.coregister import coregister
from bids_mrfparc.spaces.grid import Volume
from bids_mrfparc.spaces.registration import RegistrationError
from bids_mrfparc.spaces.resampling import grid_around, resample, resample_mask

from .checks import judge_rigid, registering
from .head import coarse_head, flatten, foreground, working_mm
from .plan import Reference
from .strip import StrippingError, rough_brain


def read_scan(file: File) -> Volume:
    return Volume.read(open_volume(file.path))


def require_head(scan: Volume, file: File) -> None:
    if foreground(scan.data).sum() * scan.grid.voxel_ml < 100:
        raise refusal(
            "a scan is empty, or shows no head.",
            "Check its voxels and their size in a viewer.",
            scan=file,
        )


def find_head(scan: Volume, file: File) -> Volume:
    require_head(scan, file)
    return coarse_head(scan)


@contextmanager
def stripping(file: File) -> Iterator[None]:
    try:
        yield
    except (StrippingError, RegistrationError) as error:
        raise refusal(
            f"skull stripping failed: {error}.",
            "Check in a viewer that the scan shows the whole brain, the right way up, and that its "
            "voxel size is right. If so, preprocess it with fMRIPrep.",
            scan=file,
        ) from None


def fit_to_t1w(scan: File, t1w: File, seed: int) -> tuple[np.ndarray, Volume, dict[str, float]]:
    """Register another anatomical scan of the same head rigidly, or refuse.

    Either may have lost its skull. Returns the 4 × 4 matrix from the scan's points to the T1w's,
    the scan without its bias where it was, and the measures of fit.
    """
    with stripping(t1w):
        fixed = rough_brain(read_scan(t1w))
    whole = read_scan(scan)
    try:
        head = rough_brain(whole)
        moving, brain = head.image, head.brain
    except StrippingError:  # A thin slab, which is placed by its header.
        moving, brain = flatten(find_head(whole, scan)), None
    with registering(scan, "the T1w"):
        rigid = coregister(fixed.image, fixed.brain, moving, whole.grid, seed, brain)
    return np.linalg.inv(rigid.matrix), moving, judge_rigid(rigid, scan)


def read_reference(reference: Reference) -> tuple[Volume, np.ndarray]:
    """The T1w around its brain, on the voxels of a registration, and its brain mask there."""
    t1w, mask = read_scan(reference.t1w), read_scan(reference.brain_mask)
    mask = Volume(mask.data > 0.5, mask.grid)
    if not mask.data.any():
        raise refusal("a brain mask is empty.", "Make it again.", mask=reference.brain_mask)
    grid = grid_around(mask, working_mm(t1w.grid), 12)
    return resample(t1w, grid), resample_mask(mask, grid)
