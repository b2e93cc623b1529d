"""Where one patient has cortex, for the atlases that are meant to label all of it."""

import logging
from pathlib import Path

import numpy as np
from scipy import ndimage

from bids_mrfparc.errors import InputError
from bids_mrfparc.formats.images import open_volume
from bids_mrfparc.wording import one_line

from .atlas import Atlas, resample_atlas
from .domain import Domain
from .grid import Grid, Volume, bounding_box
from .placement import place_atlas
from .templates import BUNDLED, BUNDLED_SPACE

log = logging.getLogger(__name__)

# The class of the cortex with the white matter under it. The others are the rest of the forebrain.
MANTLE = 1
_CEREBRUM = BUNDLED / f"tpl-{BUNDLED_SPACE}_desc-cerebrum_dseg.nii.gz"
# A voxel with this share of grey matter is cortex, so that large voxels leave no gaps.
MIN_GREY = 0.25
# Pushed cortex is looked for this far from a lesion.
MARGIN_MM = 45.0
_RIM_MM = 6.0
_LEAST_GREY_ML = 250


def read_grey_matter(path: Path, grid: Grid) -> np.ndarray | None:
    """True at each voxel that holds grey matter. None, with a warning, if the map is of no use."""
    try:
        volume = Volume.read(open_volume(path))
    except InputError as error:
        log.warning("The template's cortex was used, because %s", one_line(error))
        return None
    # Some tools store percent or bytes. Interpolation overshoots 1 by a little.
    highest = float(volume.data.max())
    share = volume.data.astype(np.float32) / (highest if highest > 2 else 1)
    size = np.maximum(np.rint(grid.zooms / volume.grid.zooms), 1).astype(int)
    grey = Volume(np.maximum(share, ndimage.uniform_filter(share, size)), volume.grid).on(grid)
    found = grey >= MIN_GREY
    if (ml := found.sum() * grid.voxel_ml) < _LEAST_GREY_ML:
        text = "The template's cortex was used, because %s shows only %.0f ml of grey matter."
        log.warning(text, path.name, ml)
        return None
    return found


def place_cortex(
    atlas: Atlas,
    warp: np.ndarray | None,
    domain: Domain,
    grey: np.ndarray | None,
    lesion: np.ndarray,
) -> np.ndarray:
    """As `place_atlas`, but in the patient's own `grey` matter if that is given.

    Inside the lesion the template decides, since it says what cortex would have been there.
    """
    labels = place_atlas(atlas, warp, domain)
    if grey is None or not labels.any():
        return labels
    assert isinstance(domain, Grid)
    mantle = (resample_atlas(_CEREBRUM, warp, domain) == MANTLE) | (labels > 0)
    cortex = np.where(lesion, labels > 0, grey & mantle)
    return _filled(labels, cortex, domain) * cortex


def with_margin(
    labels: np.ndarray,
    warp: np.ndarray | None,
    grid: Grid,
    grey: np.ndarray | None,
    distance: np.ndarray,
) -> np.ndarray:
    """`labels`, and the nearest label wherever a lesion `distance` mm away may have put cortex."""
    margin = (distance > 0) & (distance <= MARGIN_MM)
    if not margin.any() or not labels.any():
        return labels
    margin &= resample_atlas(_CEREBRUM, warp, grid) > 0
    if grey is not None:
        margin &= grey
    return _filled(labels, margin, grid)


def _filled(labels: np.ndarray, wanted: np.ndarray, grid: Grid) -> np.ndarray:
    """`labels`, with the nearest one at each `wanted` voxel that has none."""
    filled, gaps = labels.copy(), wanted & (labels == 0)
    if gaps.any():
        # Only a box around the gaps is searched, unless the labels lie beyond it.
        rim = np.ceil(_RIM_MM / grid.zooms).astype(int)
        spans = zip(bounding_box(gaps), rim, strict=True)
        box = tuple(slice(max(span.start - n, 0), span.stop + n) for span, n in spans)
        if not labels[box].any():
            box = bounding_box(gaps | (labels > 0))
        nearest = ndimage.distance_transform_edt(
            labels[box] == 0, grid.zooms.round(3), return_distances=False, return_indices=True
        )
        filled[gaps] = labels[box][tuple(nearest[:, gaps[box]])]
    return filled
