"""ITK transforms, as fMRIPrep and TemplateFlow write them.

A file named from-A_to-B resamples an image from A to B. So it maps *points* from B to A.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from nibabel.affines import apply_affine, from_matvec

from bids_mrfparc.errors import refusal
from bids_mrfparc.formats.text import open_input
from bids_mrfparc.methods.warping import displace

if TYPE_CHECKING:
    from bids_mrfparc.formats.composite import StoredField

# The memory that a step needs to hold a displacement field.
WARP_GB = 0.4
_CHUNK = 2**16

PointMap = Callable[[np.ndarray], np.ndarray]


def pull_back(paths: Sequence[Path]) -> PointMap:
    """Maps (n, 3) RAS points to their place in an image that `paths` would move, in that order."""
    steps: list[PointMap] = []
    for path in reversed(paths):
        with _reading(path):
            for part in _parts(path):
                if isinstance(part, np.ndarray):
                    steps.append(partial(apply_affine, part))
                else:
                    steps.append(partial(_displaced, np.linalg.inv(part.affine), part.read()))

    def apply(points: np.ndarray) -> np.ndarray:
        for step in steps:
            points = step(points)
        return points

    return apply


def pull_back_in_place(path: Path, points: np.ndarray) -> None:
    """Moves (n, 3) floats as `pull_back` would, with only a slab of a field in memory at a time."""
    with _reading(path):
        for part in _parts(path):
            if isinstance(part, np.ndarray):
                for start in range(0, len(points), _CHUNK):
                    chunk = points[start : start + _CHUNK]
                    chunk[:] = apply_affine(part, chunk)
                continue
            to_voxels = np.linalg.inv(part.affine)
            plane = points @ to_voxels[2, :3] + to_voxels[2, 3]
            below = plane.clip(0, part.shape[2] - 2, out=plane).astype(np.int16)
            for first, slab in part.slabs():
                rows = np.flatnonzero((below >= first) & (below < first + len(slab) - 1))
                displace(points, rows, to_voxels, slab, first, part.shape[2])


def linear_matrix(paths: Sequence[Path]) -> np.ndarray:
    """The 4 × 4 matrix that takes an image's RAS points to where linear transforms move them."""
    origin, *ends = pull_back(paths)(np.vstack([np.zeros(3), np.eye(3)]))
    return np.linalg.inv(from_matvec(np.transpose(ends - origin), origin))


def check_transform(path: Path) -> None:
    """Refuse a file that cannot be a transform, without loading a displacement field."""
    with _reading(path):
        _parts(path)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    open_input(path).close()
    try:
        yield
    except Exception as error:  # h5py and nitransforms raise many kinds on a damaged file.
        raise refusal(
            f"a transform is damaged, or is not an ITK transform ({error}).",
            "Copy the file again, or supply the lesion mask in MNI space.",
            file=path,
        ) from None


def _parts(path: Path) -> list["np.ndarray | StoredField"]:
    """The libraries are imported here, since most runs need neither."""
    if path.suffix == ".h5":
        from bids_mrfparc.formats.composite import open_composite

        parts = open_composite(path)
    else:
        from nitransforms import linear

        parts = [linear.load(path, fmt="itk").matrix]
    for part in parts:
        matrix = part if isinstance(part, np.ndarray) else part.affine
        if matrix.shape != (4, 4) or not np.isfinite(matrix).all() or not np.linalg.det(matrix):
            raise ValueError("it is not one invertible matrix")
    return parts


def _displaced(to_voxels: np.ndarray, field: np.ndarray, points: np.ndarray) -> np.ndarray:
    moved = np.array(points, float, order="C")
    displace(moved, np.arange(len(moved)), to_voxels, field, 0, len(field))
    return moved
