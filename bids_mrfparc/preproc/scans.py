"""Reads the scans that a registration works on."""

import numpy as np

from bids_mrfparc.errors import refusal
from bids_mrfparc.formats.images import open_volume
from bids_mrfparc.formats.names import File
from bids_mrfparc.spaces.grid import Volume
from bids_mrfparc.spaces.resampling import grid_around, resample, resample_mask

from .head import coarse_head, foreground, working_mm
from .plan import Reference


def read_scan(file: File) -> Volume:
    return Volume.read(open_volume(file.path))


def find_head(scan: Volume, file: File) -> Volume:
    if foreground(scan.data).sum() * scan.grid.voxel_ml < 100:
        raise refusal(
            "a scan is empty, or shows no head.",
            "Check its voxels and their size in a viewer.",
            scan=file,
        )
    return coarse_head(scan)


def read_reference(reference: Reference) -> tuple[Volume, np.ndarray]:
    """The T1w around its brain, on the voxels of a registration, and its brain mask there."""
    t1w, mask = read_scan(reference.t1w), read_scan(reference.brain_mask)
    mask = Volume(mask.data > 0.5, mask.grid)
    if not mask.data.any():
        raise refusal("a brain mask is empty.", "Make it again.", mask=reference.brain_mask)
    grid = grid_around(mask, working_mm(t1w.grid), 12)
    return resample(t1w, grid), resample_mask(mask, grid)
