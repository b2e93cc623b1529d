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
from .grid import Grid, Volume
from .placement import place_atlas
from .templates import BUNDLED, BUNDLED_SPACE, TemplateMapping

log = logging.getLogger(__name__)

# The cortex with the white matter under it, and the deep nuclei with the ventricles.
MANTLE, DEEP = 1, 2
_CEREBRUM = BUNDLED / f"tpl-{BUNDLED_SPACE}_desc-cerebrum_dseg.nii.gz"
# A voxel with this share of grey matter is cortex, so that large voxels leave no gaps.
MIN_GREY = 0.25
# Pushed cortex is looked for this far from a lesion.
MARGIN_MM = 45.0
# A gap in the cerebrum belongs to it if a ball of this radius does not fit in. That does not hold
# near the midline, where the midbrain and the top of the cerebellum lie.
_ENCLOSED_MM, _MIDLINE_MM = 10.0, 13.0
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
    mapping: TemplateMapping,
    domain: Domain,
    grey: np.ndarray | None,
    lesion: np.ndarray,
) -> np.ndarray:
    """As `place_atlas`, but in the patient's own `grey` matter if that is given.

    Inside the lesion the template decides, since it says what cortex would have been there.
    """
    labels = place_atlas(atlas, mapping, domain)
    if grey is None or not labels.any():
        return labels
    assert isinstance(domain, Grid)
    mantle = (resample_atlas(_CEREBRUM, mapping, domain) == MANTLE) | (labels > 0)
    return _filled(labels, domain) * np.where(lesion, labels > 0, grey & mantle)


def with_margin(
    labels: np.ndarray,
    mapping: TemplateMapping,
    grid: Grid,
    grey: np.ndarray | None,
    distance: np.ndarray,
) -> np.ndarray:
    """`labels`, and the nearest label wherever a lesion `distance` mm away may have put cortex."""
    margin = (distance > 0) & (distance <= MARGIN_MM)
    if not margin.any() or not labels.any():
        return labels
    margin &= _forebrain(mapping, grid)
    if grey is not None:
        margin &= grey
    return np.where(margin, _filled(labels, grid), labels)


def _forebrain(mapping: TemplateMapping, grid: Grid) -> np.ndarray:
    """The cerebrum with what it encloses: the hippocampus, the amygdala and the temporal stem."""
    cerebrum = resample_atlas(_CEREBRUM, mapping, grid) > 0
    zooms = grid.zooms.round(3)
    dilated = ndimage.distance_transform_edt(~cerebrum, zooms) <= _ENCLOSED_MM
    # Padded, so that the edge of a small field of view encloses nothing.
    depth = ndimage.distance_transform_edt(np.pad(dilated, 1), zooms)[1:-1, 1:-1, 1:-1]
    enclosed = (depth > _ENCLOSED_MM) & ~cerebrum
    enclosed[enclosed] = np.abs(grid.coordinates(np.flatnonzero(enclosed))[:, 0]) > _MIDLINE_MM
    return cerebrum | enclosed


def _filled(labels: np.ndarray, grid: Grid) -> np.ndarray:
    nearest = ndimage.distance_transform_edt(
        labels == 0, grid.zooms.round(3), return_distances=False, return_indices=True
    )
    return labels[tuple(nearest)]
