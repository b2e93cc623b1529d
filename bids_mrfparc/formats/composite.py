"""ITK's composite transforms (.h5): affine matrices, and displacement fields of hundreds of MB."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
from isal import isal_zlib
from nibabel.affines import from_matvec

_LPS = np.diag([-1.0, -1, 1, 1])
_BLOCK_VALUES = 2**20


@dataclass(frozen=True)
class StoredField:
    """A displacement field that has not been read yet. `affine` is from its voxels to RAS mm."""

    path: Path
    name: str  # of its dataset in the file
    shape: tuple[int, ...]
    affine: np.ndarray

    def slabs(self) -> Iterator[tuple[int, np.ndarray]]:
        """Each slab's first plane, and its (z, y, x, 3) shifts in LPS mm, in single precision.

        A slab begins with the plane that ended the one before.
        """
        nx, ny, _ = self.shape
        per_plane = 3 * nx * ny
        first, held = 0, np.empty(0, np.float32)
        with _open(self.path) as file:
            for block in _blocks(file[self.name]):
                held = np.concatenate([held, block], dtype=np.float32)
                n_planes = len(held) // per_plane
                if n_planes > 1:
                    yield first, held[: n_planes * per_plane].reshape(n_planes, ny, nx, 3)
                    first, held = first + n_planes - 1, held[(n_planes - 1) * per_plane :]

    def read(self) -> np.ndarray:
        """All slabs as one."""
        shifts = np.empty((*self.shape[::-1], 3), np.float32)
        for first, slab in self.slabs():
            shifts[first : first + len(slab)] = slab
        return shifts


def open_composite(path: Path) -> list[np.ndarray | StoredField]:
    """Its 4 × 4 RAS matrices and its fields, in the order in which they move a point."""
    with _open(path) as file:
        groups = [file["TransformGroup"][key] for key in sorted(file["TransformGroup"], key=int)]
        parts = [_part(path, group) for group in groups if _kind(group) != "CompositeTransform"]
    if not parts:
        raise ValueError("it holds no transform")
    return parts[::-1]  # ITK applies the last part first.


def _open(path: Path) -> h5py.File:
    # Some cluster file systems have no locks, and nothing writes to these files.
    return h5py.File(path, locking=False)


def _kind(group: h5py.Group) -> str:
    return group["TransformType"][0].decode().partition("_")[0]


def _part(path: Path, group: h5py.Group) -> np.ndarray | StoredField:
    stem = "Transform" if "TransformParameters" in group else "Tranform"  # as older ITK spelt it
    fixed, parameters = group[f"{stem}FixedParameters"][:].astype(float), group[f"{stem}Parameters"]
    if _kind(group) == "AffineTransform":
        values = parameters[:].astype(float)
        matrix = values[:-3].reshape(3, 3)
        return _LPS @ from_matvec(matrix, values[-3:] + fixed - matrix @ fixed) @ _LPS
    if _kind(group) != "DisplacementFieldTransform":
        raise ValueError(f"it holds a {_kind(group)}")
    shape = tuple(int(size) for size in fixed[:3])
    if min(shape) < 2 or parameters.shape != (3 * math.prod(shape),):
        raise ValueError("its field does not fill a 3D grid")
    affine = _LPS @ from_matvec(fixed[9:].reshape(3, 3) * fixed[6:9], fixed[3:6])
    return StoredField(path, parameters.name, shape, affine)


def _blocks(dataset: h5py.Dataset) -> Iterator[np.ndarray]:
    """Its values in order. ISA-L inflates ITK's chunks several times faster than HDF5 does."""
    if not _is_only_deflated(dataset):
        for start in range(0, len(dataset), _BLOCK_VALUES):
            yield dataset[start : start + _BLOCK_VALUES]
        return
    (size,) = dataset.chunks
    for start in range(0, len(dataset), size):
        left_as_is, content = dataset.id.read_direct_chunk((start,))
        if not left_as_is:
            content = isal_zlib.decompress(content, bufsize=size * dataset.dtype.itemsize)
        yield np.frombuffer(content, dataset.dtype, min(size, len(dataset) - start))


def _is_only_deflated(dataset: h5py.Dataset) -> bool:
    return dataset.compression == "gzip" and dataset.id.get_create_plist().get_nfilters() == 1
