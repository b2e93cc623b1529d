"""The formats of 3D Slicer and ITK-SNAP: NRRD and MetaImage, each in one file."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count, takewhile
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import from_matvec

from bids_mrfparc.errors import InputError, refusal

from .headers import Image, Segment, checked_affine, damaged, unoriented
from .text import open_input

EXTENSIONS = (".nrrd", ".mha")

# What turns each of NRRD's anatomical spaces into RAS. MetaImage is always in LPS.
_SIGNS = {
    "ras": (1, 1, 1),
    "right-anterior-superior": (1, 1, 1),
    "las": (-1, 1, 1),
    "left-anterior-superior": (-1, 1, 1),
    "lps": (-1, -1, 1),
    "left-posterior-superior": (-1, -1, 1),
}
_META_HEADER_BYTES = 2**16


def open_header(path: Path) -> Image:
    """Its `dtype` and `offset` mean nothing, since `read_volumes` reads the file whole."""
    with _reading(path):
        return _open_nrrd(path) if path.suffix.lower() == ".nrrd" else _open_meta(path)


def read_volumes(image: Image) -> Iterator[np.ndarray]:
    """Each (x, y, z) volume. Slicer calls them layers."""
    with _reading(image.path):
        if image.path.suffix.lower() == ".nrrd":
            import nrrd

            data, header = nrrd.read(str(image.path))
            data = np.moveaxis(data, np.flatnonzero(_in_space(header)), range(3))
        else:
            import metaimageio

            data = metaimageio.read(image.path.absolute())[0].swapaxes(0, 2)
        return iter(np.moveaxis(data.reshape(*image.shape, image.n_volumes), 3, 0))


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    open_input(path).close()
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # Both libraries raise many kinds on a damaged file.
        raise damaged(path, f"it is not a valid {path.suffix} file ({error!r})") from None


def _open_nrrd(path: Path) -> Image:
    import nrrd

    with open_input(path) as stream:
        header = nrrd.read_header(stream)
    if {"data file", "datafile"} & header.keys():
        raise _detached(path)
    signs = _SIGNS.get(header.get("space", "").lower())
    if signs is None or not {"space directions", "space origin"} <= header.keys():
        raise unoriented(path, "an image names no anatomical space, directions and origin")
    in_space = _in_space(header)
    if in_space.sum() != 3 or len(in_space) > 4:
        raise _not_3d(path)
    axes = np.array([header["space directions"][axis] for axis in np.flatnonzero(in_space)]).T
    affine = np.diag([*signs, 1]) @ from_matvec(axes, header["space origin"])
    n_volumes = int(header["sizes"][~in_space].prod())
    segments = _segments(header)
    if not all(0 <= segment.layer < n_volumes for segment in segments):
        raise damaged(path, "a segment lies in a layer that the file does not have")
    return _image(path, header["sizes"][in_space], n_volumes, affine, segments)


def _in_space(header: dict[str, Any]) -> np.ndarray:
    """True for each axis that has a direction. The list of layers has none."""
    directions = header["space directions"]
    return np.array([axis is not None and np.isfinite(axis).all() for axis in directions])


def _segments(header: dict[str, Any]) -> tuple[Segment, ...]:
    """Before Slicer 4.11, each segment had a layer of its own and the value 1."""
    numbers = takewhile(lambda n: f"Segment{n}_Name" in header, count())
    return tuple(
        Segment(
            header[f"Segment{n}_Name"],
            int(header.get(f"Segment{n}_Layer", n)),
            int(header.get(f"Segment{n}_LabelValue", 1)),
        )
        for n in numbers
    )


def _open_meta(path: Path) -> Image:
    """metaimageio reads no header without its voxels, and the limits must be checked first."""
    with open_input(path) as stream:
        text = stream.read(_META_HEADER_BYTES).decode("latin-1")
    header = {}
    for key, value in re.findall(r"^(\w+) *= *(.*?)\s*$", text, re.MULTILINE):
        header[key] = value
        if key == "ElementDataFile":
            break

    def numbers(*keys: str) -> np.ndarray | None:
        given = [header[key] for key in keys if key in header]
        return np.array(given[0].split(), float) if given else None

    if header["ElementDataFile"].upper() != "LOCAL":
        raise _detached(path)
    shape = [int(size) for size in header["DimSize"].split()]
    if len(shape) != 3:
        raise _not_3d(path)
    directions = numbers("TransformMatrix", "Orientation", "Rotation")
    origin = numbers("Offset", "Origin", "Position")
    spacing = numbers("ElementSpacing", "ElementSize")
    if directions is None or origin is None or spacing is None:
        raise unoriented(path, "an image gives no directions, origin and voxel size")
    affine = np.diag([*_SIGNS["lps"], 1]) @ from_matvec(
        directions.reshape(3, 3).T * spacing, origin
    )
    return _image(path, shape, int(header.get("ElementNumberOfChannels", 1)), affine)


def _image(
    path: Path, sizes: Any, n_volumes: int, affine: np.ndarray, segments: tuple[Segment, ...] = ()
) -> Image:
    shape = tuple(int(size) for size in sizes)
    affine = checked_affine(path, affine)
    return Image(path, shape, n_volumes, affine, np.dtype(np.float32), 0, segments=segments)


def _detached(path: Path) -> InputError:
    return refusal("an image keeps its voxels in another file.", "Save it as one file.", file=path)


def _not_3d(path: Path) -> InputError:
    return refusal("an image does not have three axes in space.", "Save it as NIfTI.", file=path)
