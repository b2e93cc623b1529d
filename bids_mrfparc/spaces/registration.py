"""Calls antsRegistration. ANTsPy, which ships it, is imported only when a registration runs."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
from nitransforms.io.itk import ITKLinearTransform
from scipy.spatial.transform import Rotation

from bids_mrfparc.scratch import scratch_folder

from .grid import Volume


class RegistrationError(RuntimeError):
    """ANTs gave up, as it does when the images do not overlap."""


@dataclass(frozen=True)
class Stage:
    """In antsRegistration's words. `iterations` and the two tuples have an entry for each level."""

    transform: str
    metric: str  # with {} for the two images
    iterations: str
    voxel_mm: tuple[float, ...]
    sigma_mm: tuple[float, ...]
    tolerance: float = 1e-6


@dataclass(frozen=True)
class Pair:
    """Masks say which voxels count in the cost."""

    fixed: Volume
    moving: Volume
    fixed_mask: np.ndarray | None = None
    moving_mask: np.ndarray | None = None


def register_linear(
    pair: Pair, stages: Sequence[Stage], start: np.ndarray, seed: int
) -> np.ndarray:
    """The matrix that maps RAS points of the fixed image to the moving one."""
    with scratch_folder() as folder:
        _run(folder, pair, stages, start, seed, composite=False)
        return ITKLinearTransform.from_filename(folder / "out0GenericAffine.mat").to_ras()


def register_warp(
    pair: Pair, stages: Sequence[Stage], start: np.ndarray, seed: int
) -> tuple[bytes, bytes]:
    """The content of two ITK .h5 files, which put the moving image on the fixed one, and back."""
    with scratch_folder() as folder:
        _run(folder, pair, stages, start, seed, composite=True)
        forward, inverse = folder / "outComposite.h5", folder / "outInverseComposite.h5"
        return forward.read_bytes(), inverse.read_bytes()


def nodded_starts(fixed: Volume, moving: Volume) -> list[np.ndarray]:
    """4 × 4 matrices that join the centres of mass, with the head level, raised and bowed."""
    centre = nib.affines.from_matvec(np.eye(3), centre_of_mass(fixed))
    onto = nib.affines.from_matvec(np.eye(3), centre_of_mass(moving))
    nods = Rotation.from_euler("x", [[0], [-30], [30]], degrees=True).as_matrix()
    return [onto @ nib.affines.from_matvec(nod) @ np.linalg.inv(centre) for nod in nods]


def centre_of_mass(volume: Volume) -> np.ndarray:
    """(3,) RAS mm, of the positive voxels."""
    nodes = np.flatnonzero(volume.data > 0)
    return np.average(volume.grid.coordinates(nodes), axis=0, weights=volume.data.flat[nodes])


def _run(
    folder: Path, pair: Pair, stages: Sequence[Stage], start: np.ndarray, seed: int, composite: bool
) -> None:
    import ants

    def save(name: str, data: np.ndarray | None, like: Volume) -> str:
        if data is None or (data.dtype == bool and data.all()):
            return "NA"
        path = folder / f"{name}.nii"
        nib.Nifti1Image(data.astype(np.float32), like.grid.affine).to_filename(path)
        return str(path)

    fixed, moving = pair.fixed, pair.moving
    images = save("fixed", fixed.data, fixed) + "," + save("moving", moving.data, moving)
    masks = save("in_fixed", pair.fixed_mask, fixed), save("in_moving", pair.moving_mask, moving)
    _save_start(folder / "start.mat", start, centre_of_mass(pair.fixed))
    arguments = ["--dimensionality", "3", "--float", "1", "--collapse-output-transforms", "1"]
    arguments += ["--random-seed", str(seed % (2**31 - 1) + 1)]  # To ANTs, 0 means the clock.
    arguments += ["--initial-moving-transform", str(folder / "start.mat")]
    arguments += ["--masks", f"[{','.join(masks)}]", "--output", str(folder / "out")]
    arguments += ["--write-composite-transform", str(int(composite))]
    # A bright vessel must not fill the histogram.
    arguments += ["--winsorize-image-intensities", "[0.001,0.999]"]
    for stage in stages:
        arguments += ["--transform", stage.transform, "--metric", stage.metric.format(images)]
        arguments += ["--convergence", f"[{stage.iterations},{stage.tolerance},8]"]
        shrink = (max(1, int(mm / pair.fixed.grid.zooms.min() + 0.5)) for mm in stage.voxel_mm)
        arguments += ["--shrink-factors", "x".join(map(str, shrink))]
        arguments += ["--smoothing-sigmas", "x".join(map(str, stage.sigma_mm)) + "mm"]
    try:
        ants.registration(arguments, None)
    except RuntimeError as error:
        raise RegistrationError(str(error)) from None


def _save_start(path: Path, matrix: np.ndarray, centre: np.ndarray) -> None:
    """ANTs turns the head about its first transform's centre, so that must not lie far off."""
    about = nib.affines.from_matvec(np.eye(3), centre)
    transform = ITKLinearTransform.from_ras(np.linalg.inv(about) @ matrix @ about)
    transform.structarr["offset"] = centre * [-1, -1, 1]
    transform.to_filename(path)
