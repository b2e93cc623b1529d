"""A simulated patient: a lesion, and networks that are not where the atlas has them."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from nibabel.affines import from_matvec
from scipy import ndimage

from bids_mrfparc.spaces.atlas import open_atlas, resample_atlas
from bids_mrfparc.spaces.grid import Grid, Volume
from bids_mrfparc.spaces.tissue import tissue_classes

# Right hemisphere, in mm: the hand area, then frontal, temporal, parietal and opercular cortex.
_LESION_SITES = np.array([[34, -12, 50], [34, 24, 30], [50, -24, -6], [34, -54, 40], [46, 0, 22]])
_MOTOR_SITES = {
    "finger": ((38, -22, 56), 3),
    "foot": ((6, -28, 64), 3),
    "tongue": ((58, -6, 28), 4),
}


@dataclass(frozen=True)
class Template:
    """Volumes on `grid`: Yeo-17 labels, the classes of `spaces.tissue`, and a T1w."""

    grid: Grid
    atlas: np.ndarray
    tissue: np.ndarray
    t1w: np.ndarray  # from 0 to 1


@dataclass(frozen=True)
class Patient:
    """The truth, as volumes on the template's grid."""

    template: Template
    lesion: np.ndarray
    networks: np.ndarray  # Yeo-17 labels of the cortex, 0 in the lesion
    motor_areas: dict[str, np.ndarray]


@cache
def template(voxel_mm: float) -> Template:
    """The healthy brain from which every patient is made, in the bundled space."""
    from nilearn.datasets import load_mni152_template

    shape = tuple(int(extent // voxel_mm) + 1 for extent in (180, 216, 180))
    grid = Grid.of(shape, from_matvec(np.diag([-1.0, 1, 1]) * voxel_mm, [90, -126, -72]))
    atlas = resample_atlas(open_atlas("Yeo17").path, None, grid)
    image = load_mni152_template(resolution=1)
    t1w = Volume.of(
        ndimage.gaussian_filter(image.get_fdata(dtype=np.float32), voxel_mm / 3), image.affine
    ).on(grid)
    return Template(grid, atlas, np.maximum(tissue_classes(grid), atlas > 0), t1w / t1w.max())


def simulate_patient(
    rng: np.random.Generator, voxel_mm: float = 3.0, shift_mm: float = 4.0
) -> Patient:
    """Networks move by a smooth field, `shift_mm` along each axis, and the lesion pushes them."""
    base = template(voxel_mm)
    grid, points = base.grid, base.grid.coordinates()

    def smooth_field(scale_mm: float) -> np.ndarray:
        field = ndimage.gaussian_filter(
            rng.standard_normal(grid.shape), scale_mm / voxel_mm, mode="wrap"
        )
        return field.ravel() / field.std()

    centre = rng.choice(_LESION_SITES) * [rng.choice([-1, 1]), 1, 1] + rng.normal(0, 3, 3)
    radius = rng.uniform(12, 22)
    distance = np.linalg.norm(points - centre, axis=1)
    lesion = (distance < radius * (1 + 0.12 * smooth_field(8))).reshape(grid.shape) & (
        base.tissue > 0
    )

    push = 0.4 * radius * np.exp(-np.maximum(distance - radius, 0) / 15) / np.maximum(distance, 1)
    before_push = points - push[:, None] * (points - centre)
    origin = before_push + shift_mm * np.transpose([smooth_field(12) for _ in "xyz"])
    nearest = ndimage.distance_transform_edt(
        base.atlas == 0, return_distances=False, return_indices=True
    )
    filled = base.atlas[tuple(nearest)]
    moved = ndimage.map_coordinates(
        filled, grid.position(origin).T, order=0, mode="nearest"
    ).reshape(grid.shape)
    pushed = Volume(base.atlas > 0, grid).at(before_push).reshape(grid.shape)
    cortex = (base.atlas > 0) | (pushed & (base.tissue > 0))
    networks = moved * (cortex & ~lesion)

    mirrored = np.column_stack([np.abs(origin[:, 0]), origin[:, 1:]])
    areas = {
        name: (np.linalg.norm(mirrored - site, axis=1) < 13).reshape(grid.shape)
        & (networks == network)
        for name, (site, network) in _MOTOR_SITES.items()
    }
    return Patient(base, lesion, networks, areas)


def late_territory(patient: Patient) -> np.ndarray:
    """A volume of delays on the lesion's side: 5 s within 35 mm of its centre, and 0 from 50 mm."""
    points = patient.template.grid.coordinates()
    centre = points[patient.lesion.ravel()].mean(axis=0)
    seconds = np.interp(np.linalg.norm(points - centre, axis=1), [35, 50], [5, 0])
    return (seconds * (points[:, 0] * centre[0] > 0)).reshape(patient.lesion.shape)
