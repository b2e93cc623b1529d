"""The reader for every volume: checks the header before any allocation, then streams the voxels."""

import bz2
import logging
import math
import struct
import zlib
from collections import deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from backports import zstd
from isal import igzip, isal_zlib
from nibabel.freesurfer import mghformat
from nibabel.spatialimages import HeaderDataError
from nibabel.volumeutils import apply_read_scaling
from nibabel.wrapstruct import WrapStructError

from bids_mrfparc.errors import InputError, refusal

from .text import open_input

log = logging.getLogger(__name__)

MAX_VOLUMES = 20_000
MAX_VOXELS = 64_000_000

_BLOCK_BYTES = 2**21
_BLOCKS_AHEAD = 2
_MAX_OFFSET = 2**28
_MAX_PADDING = 1024
_DEFLATE_RATIO = 1032
_GZIP, _BZIP2, _ZSTD = b"\x1f\x8b", b"BZh", b"\x28\xb5\x2f\xfd"
_DAMAGE: Any = (OSError, zlib.error, isal_zlib.error, zstd.ZstdError)
_SECONDS = {8: 1.0, 16: 1e-3, 24: 1e-6}


@dataclass(frozen=True)
class Image:
    """A file whose header has been checked."""

    path: Path
    shape: tuple[int, ...]
    n_volumes: int
    affine: np.ndarray
    dtype: np.dtype
    offset: int
    slope: float = 1.0
    intercept: float = 0.0
    tr: float = 0.0  # seconds, as the header has it
    in_mni: bool = False  # as the header has it
    footer: int = _MAX_PADDING  # bytes that may follow the voxels


def open_image(path: Path) -> Image:
    with _decompressed(path) as (stream, capacity):
        start = stream.read(540)
    image = _mgh(path, start) if path.suffix.lower() in (".mgz", ".mgh") else _nifti(path, start)
    voxels = math.prod(image.shape)
    if min(*image.shape, image.n_volumes) < 1:
        raise damaged(path, "its header declares an empty image")
    if voxels > MAX_VOXELS or image.n_volumes > MAX_VOLUMES:
        raise refusal(
            f"an image declares {image.n_volumes:,} volumes of {voxels:,} voxels. "
            f"The limits are {MAX_VOLUMES:,} volumes and {MAX_VOXELS:,} voxels.",
            "If the header is right, split the run or resample it. If not, copy the file again.",
            file=path,
        )
    if image.offset + voxels * image.n_volumes * image.dtype.itemsize > capacity:
        raise damaged(path, "its header declares more data than the file could hold")
    return image


def open_volume(path: Path) -> Image:
    """Like `open_image`, for a file that must hold one volume."""
    image = open_image(path)
    if image.n_volumes != 1:
        cause = f"an image has {image.n_volumes} volumes, where one is needed."
        raise refusal(cause, "Save it as a single 3D volume.", file=path)
    return image


def read_volume(image: Image) -> np.ndarray:
    (volume,) = stream_volumes(image)
    return volume


def stream_volumes(image: Image) -> Iterator[np.ndarray]:
    """Each (x, y, z) volume, scaled as nibabel scales it. A second thread inflates the next few meanwhile."""
    size = math.prod(image.shape) * image.dtype.itemsize
    per_block = max(1, _BLOCK_BYTES // size)
    counts = [
        min(per_block, image.n_volumes - first) for first in range(0, image.n_volumes, per_block)
    ]
    scaling = np.float64(image.slope), np.float64(image.intercept)
    with _decompressed(image.path) as (stream, _), ThreadPoolExecutor(1) as reader:

        def read(count: int) -> np.ndarray:
            block = np.empty(count * size, np.uint8)
            if stream.readinto(block.data) < len(block):
                raise EOFError
            return block.view(image.dtype).reshape(count, *image.shape[::-1])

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


def damaged(path: Path, reason: str) -> InputError:
    return refusal(
        f"an image is cut off or damaged: {reason}.",
        "Copy the file again, or make it anew.",
        file=path,
    )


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


def _nifti(path: Path, start: bytes) -> Image:
    if start[344:347] == b"n+1":
        kind, length = nib.Nifti1Header, 348
    elif start[4:7] == b"n+2" and len(start) == 540:
        kind, length = nib.Nifti2Header, 540
    else:
        raise damaged(path, "it does not start with a NIfTI header")
    orders = [
        mark
        for mark, name in (("<", "little"), (">", "big"))
        if start[:4] == length.to_bytes(4, name)  # type: ignore[arg-type]
    ]  # type: ignore[arg-type]
    if not orders or len(start) < length:
        raise damaged(path, "its header has the wrong size")
    header = kind(start[:length], endianness=orders[0], check=False)

    rank, *dims = (int(n) for n in header["dim"])
    dims = [*dims[:rank], 1]
    if not 3 <= rank <= 7 or any(n != 1 for n in dims[4:]):
        cause = f"an image has the shape {tuple(dims[:-1])}, and is not 3D or 4D."
        raise refusal(cause, "Check that it is the right file.", file=path)
    try:
        dtype = header.get_data_dtype()
        slope, intercept = header.get_slope_inter()
    except (KeyError, HeaderDataError):
        raise damaged(path, "its data type or scaling is not valid") from None
    if dtype.kind not in "iuf":
        raise refusal(
            "an image holds colours or complex values.", "Save it with real numbers.", file=path
        )
    offset = float(header["vox_offset"]) or length + 4
    if not length <= offset <= _MAX_OFFSET:
        raise damaged(path, "its data offset is not valid")
    return Image(
        path,
        tuple(dims[:3]),
        dims[3],
        _world(path, header),
        dtype,
        int(offset),
        1.0 if slope is None else slope,
        intercept or 0.0,
        tr=float(header["pixdim"][4]) * _SECONDS.get(int(header["xyzt_units"]) & 56, 1.0),
        in_mni=int(header["sform_code"] or header["qform_code"]) == 4,
    )


def _world(path: Path, header: Any) -> np.ndarray:
    """The sform, or else the qform."""
    sform = header.get_sform() if header["sform_code"] > 0 else None
    header["pixdim"][0] = -1 if header["pixdim"][0] < 0 else 1
    try:
        with np.errstate(all="ignore"):
            qform = header.get_qform() if header["qform_code"] > 0 else None
    except (ValueError, HeaderDataError):
        qform = None
    fix = "Set both to the right orientation, and check it in a viewer."
    if sform is None and qform is None:
        raise refusal(
            "an image has neither an sform nor a qform, so left and right cannot be told.",
            fix,
            file=path,
        )
    affine = _checked(path, qform if sform is None else sform)
    if qform is not None and not np.allclose(affine, qform, atol=0.01):
        if np.isfinite(qform).all() and np.linalg.det(affine) * np.linalg.det(qform) < 0:
            cause = (
                "an image's qform is a mirror image of its sform, so left and right cannot be told."
            )
            raise refusal(cause, fix, file=path)
        log.warning("The qform and sform of %s disagree. The sform was used.", path.name)
    return affine


def _checked(path: Path, affine: Any) -> np.ndarray:
    if np.all(np.abs(affine) < 1e5):
        sides = np.linalg.svd(affine[:3, :3], compute_uv=False)
        if sides.min() > 0.05 and sides.max() < 50:
            return affine
    raise damaged(path, "its orientation matrix does not give voxels of 0.05 to 50 mm")


def _mgh(path: Path, start: bytes) -> Image:
    try:
        with np.errstate(all="ignore"):
            header = mghformat.MGHHeader(start[: mghformat.header_dtype.itemsize], check=False)
            dtype, affine = header.get_data_dtype(), header.get_affine()
    except (KeyError, ValueError, WrapStructError):
        raise damaged(path, "it does not start with an MGH header") from None
    *shape, n_volumes = (int(n) for n in header["dims"])
    return Image(
        path,
        tuple(shape),
        n_volumes,
        _checked(path, affine),
        dtype,
        mghformat.DATA_OFFSET,
        footer=2**24,
    )
