"""The reader for every volume: checks the header before any allocation, then streams the voxels."""

import bz2
import math
import re
import zlib
from collections import deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from backports import zstd
from isal import igzip, isal_zlib
from nibabel.volumeutils import apply_read_scaling

from bids_mrfparc.errors import refusal

from . import itk
from .headers import (
    LONGEST_HEADER,
    Image,
    damaged,
    mgh_header,
    nifti_header,
    pair_header,
)
from .names import NIFTI
from .text import open_input

MAX_VOLUMES = 20_000
MAX_VOXELS = 64_000_000
# MRIcron's .voi is a compressed NIfTI. Of a pair, the .img stands for both.
IMAGE_EXTENSIONS = (*NIFTI, ".voi", ".img", ".img.gz", ".mgz", ".mgh", *itk.EXTENSIONS)

_PAIR = re.compile(r"\.(hdr|img)(?=(\.gz)?$)", re.IGNORECASE)
_BLOCK_BYTES = 2**21
_BLOCKS_AHEAD = 4
_DEFLATE_RATIO = 1032
_GZIP, _BZIP2, _ZSTD = b"\x1f\x8b", b"BZh", b"\x28\xb5\x2f\xfd"
_DAMAGE: Any = (OSError, zlib.error, isal_zlib.error, zstd.ZstdError)


def open_image(path: Path) -> Image:
    """The header of a 3D or 4D image with any of IMAGE_EXTENSIONS. No voxel is kept."""
    if path.suffix.lower() in itk.EXTENSIONS:
        _check_size(image := itk.open_header(path))
        return image
    if _PAIR.search(path.name):
        image = pair_header(_partner(path, ".img"), _start(_partner(path, ".hdr")))
    elif path.suffix.lower() in (".mgz", ".mgh"):
        image = mgh_header(path, _start(path))
    else:
        image = nifti_header(path, _start(path))
    _check_size(image)
    size = math.prod(image.shape) * image.n_volumes * image.dtype.itemsize
    with _decompressed(image.path) as (_, capacity):
        if image.offset + size > capacity:
            raise damaged(image.path, "its header declares more data than the file could hold")
    return image


def open_volume(path: Path) -> Image:
    """Like `open_image`, for a file that must hold one volume."""
    image = open_image(path)
    if image.n_volumes != 1:
        cause = f"an image has {image.n_volumes} volumes, where one is needed."
        raise refusal(cause, "Save it as a single 3D volume.", file=path)
    return image


def read_volume(image: Image) -> np.ndarray:
    """The (x, y, z) voxels of an image with one volume, in the file's axis order."""
    (volume,) = stream_volumes(image)
    return np.require(volume, requirements="W")


def stream_volumes(image: Image) -> Iterator[np.ndarray]:
    """Each (x, y, z) volume in the file's axis order, scaled as nibabel scales it. Read-only."""
    if image.path.suffix.lower() in itk.EXTENSIONS:
        return itk.read_volumes(image)
    return _stream(image)


def _stream(image: Image) -> Iterator[np.ndarray]:
    """A second thread inflates the next few volumes meanwhile."""
    size = math.prod(image.shape) * image.dtype.itemsize
    per_block = max(1, _BLOCK_BYTES // size)
    counts = [
        min(per_block, image.n_volumes - first) for first in range(0, image.n_volumes, per_block)
    ]
    scaling = np.float64(image.slope), np.float64(image.intercept)
    with _decompressed(image.path) as (stream, _), ThreadPoolExecutor(1) as reader:

        def read(count: int) -> np.ndarray:
            block = stream.read(count * size)  # `readinto` would read, and then copy.
            if len(block) < count * size:
                raise EOFError
            return np.frombuffer(block, image.dtype).reshape(count, *image.shape[::-1])

        stream.seek(image.offset)
        ahead = deque(reader.submit(read, count) for count in counts[:_BLOCKS_AHEAD])
        for i in range(len(counts)):
            block = ahead.popleft().result()
            if i + _BLOCKS_AHEAD < len(counts):
                ahead.append(reader.submit(read, counts[i + _BLOCKS_AHEAD]))
            for volume in block:
                with np.errstate(all="ignore"):
                    scaled = apply_read_scaling(volume.T, *scaling)
                yield scaled
        # Reading to the end also makes the decompressor verify its checksum.
        if len(stream.read(image.footer + 1)) > image.footer:
            raise damaged(image.path, "it holds more data than its header declares")


def _check_size(image: Image) -> None:
    path, voxels, n_volumes = image.path, math.prod(image.shape), image.n_volumes
    if min(*image.shape, n_volumes) < 1:
        raise damaged(path, "its header declares an empty image")
    if voxels > MAX_VOXELS or n_volumes > MAX_VOLUMES:
        raise refusal(
            f"an image declares {n_volumes:,} volumes of {voxels:,} voxels. "
            f"The limits are {MAX_VOLUMES:,} volumes and {MAX_VOXELS:,} voxels.",
            "If the header is right, split the run or resample it. If not, copy the file again.",
            file=path,
        )


def _partner(path: Path, extension: str) -> Path:
    """One of a .hdr and .img pair, from the other."""
    in_capitals = ".HDR" in path.name or ".IMG" in path.name
    return path.with_name(_PAIR.sub(extension.upper() if in_capitals else extension, path.name))


def _start(path: Path) -> bytes:
    with _decompressed(path) as (stream, _):
        return stream.read(LONGEST_HEADER)


@contextmanager
def _decompressed(path: Path) -> Iterator[tuple[Any, float]]:
    """The file's content, whatever its extension says, and the most bytes that it could be."""
    with open_input(path) as raw:
        magic, size = raw.read(4), path.stat().st_size
        raw.seek(0)
        try:
            if magic.startswith(_GZIP):
                yield igzip.IGzipFile(fileobj=raw), size * _DEFLATE_RATIO
            elif magic.startswith(_BZIP2):
                yield bz2.BZ2File(raw), math.inf
            elif magic.startswith(_ZSTD):
                yield zstd.ZstdFile(raw), math.inf
            else:
                yield raw, size
        except EOFError:
            raise damaged(path, "its data end too early") from None
        except _DAMAGE as error:
            raise damaged(path, str(error)) from None
