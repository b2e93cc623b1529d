"""What an image's header says, checked: NIfTI, Analyze and MGH."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import nibabel as nib
import numpy as np
from nibabel.affines import from_matvec
from nibabel.freesurfer import mghformat
from nibabel.spatialimages import HeaderDataError
from nibabel.wrapstruct import WrapStructError

from bids_mrfparc.errors import InputError, refusal

from .text import open_input

log = logging.getLogger(__name__)

LONGEST_HEADER = 540

_MAX_OFFSET = 2**28
_MAX_PADDING = 1024
_SECONDS = {8: 1.0, 16: 1e-3, 24: 1e-6}


class Segment(NamedTuple):
    """A structure drawn in 3D Slicer: the voxels with `value` in the volume `layer`."""

    name: str
    layer: int
    value: int


@dataclass(frozen=True)
class Image:
    """A file whose header has been checked. `affine` maps voxel indices to RAS mm."""

    path: Path  # of the voxels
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
    segments: tuple[Segment, ...] = ()


def damaged(path: Path, reason: str) -> InputError:
    """The refusal of a broken image."""
    return refusal(
        f"an image is cut off or damaged: {reason}.",
        "Copy the file again, or make it anew.",
        file=path,
    )


def unoriented(path: Path, reason: str) -> InputError:
    """The refusal of an image whose header does not say which way round it is."""
    return refusal(
        f"{reason}, so left and right cannot be told.",
        "Save it as NIfTI with the right orientation in both qform and sform, and check it in a "
        "viewer. A mask needs the header of the scan that it was drawn on.",
        file=path,
    )


def checked_affine(path: Path, affine: Any) -> np.ndarray:
    """The 4 × 4 matrix, unless it cannot be that of a scan."""
    if np.all(np.abs(affine) < 1e5):
        sides = np.linalg.svd(affine[:3, :3], compute_uv=False)
        if sides.min() > 0.05 and sides.max() < 50:
            return affine
    raise damaged(path, "its orientation matrix does not give voxels of 0.05 to 50 mm")


def nifti_header(path: Path, start: bytes) -> Image:
    """Of a single file, from its first bytes."""
    if start[344:347] == b"n+1":
        header = _parse(path, start, nib.Nifti1Header)
    elif start[4:7] == b"n+2":
        header = _parse(path, start, nib.Nifti2Header)
    else:
        raise damaged(path, "it does not start with a NIfTI header")
    offset = float(header["vox_offset"]) or header.sizeof_hdr + 4
    if not header.sizeof_hdr <= offset <= _MAX_OFFSET:
        raise damaged(path, "its data offset is not valid")
    return _nifti(path, header, int(offset))


def pair_header(path: Path, start: bytes) -> Image:
    """Of the .img file `path`, from the first bytes of its .hdr."""
    is_nifti1, is_nifti2 = start[344:347] in (b"ni1", b"n+1"), start[4:7] == b"ni2"
    if is_nifti1 or is_nifti2:
        header = _parse(path, start, nib.Nifti1Header if is_nifti1 else nib.Nifti2Header)
    else:
        header = _parse(path, start, nib.Spm99AnalyzeHeader)
    offset = float(header["vox_offset"])
    if not 0 <= offset <= _MAX_OFFSET:
        raise damaged(path, "its data offset is not valid")
    if is_nifti1 or is_nifti2:
        return _nifti(path, header, int(offset))
    return _describe(path, header, _spm_world(path), int(offset))


def mgh_header(path: Path, start: bytes) -> Image:
    """Of FreeSurfer's format, from the file's first bytes."""
    try:
        with np.errstate(all="ignore"):
            header = mghformat.MGHHeader(start[: mghformat.header_dtype.itemsize], check=False)
            dtype, affine = header.get_data_dtype(), header.get_affine()
    except (KeyError, ValueError, WrapStructError):
        raise damaged(path, "it does not start with an MGH header") from None
    *shape, n_volumes = (int(n) for n in header["dims"])
    affine = checked_affine(path, affine)
    return Image(path, tuple(shape), n_volumes, affine, dtype, mghformat.DATA_OFFSET, footer=2**24)


def _parse(path: Path, start: bytes, kind: Any) -> Any:
    length = kind.sizeof_hdr
    orders = {length.to_bytes(4, "little"): "<", length.to_bytes(4, "big"): ">"}
    if start[:4] not in orders or len(start) < length:
        raise damaged(path, "its header has the wrong size")
    return kind(start[:length], endianness=orders[start[:4]], check=False)


def _nifti(path: Path, header: Any, offset: int) -> Image:
    return replace(
        _describe(path, header, _world(path, header), offset),
        tr=float(header["pixdim"][4]) * _SECONDS.get(int(header["xyzt_units"]) & 56, 1.0),
        in_mni=int(header["sform_code"] or header["qform_code"]) == 4,
    )


def _describe(path: Path, header: Any, affine: np.ndarray, offset: int) -> Image:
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
        cause = "an image holds colours or complex values."
        raise refusal(cause, "Save it with real numbers.", file=path)
    slope = 1.0 if slope is None else slope
    return Image(path, tuple(dims[:3]), dims[3], affine, dtype, offset, slope, intercept or 0.0)


def _world(path: Path, header: Any) -> np.ndarray:
    """The sform, or else the qform."""
    sform = header.get_sform() if header["sform_code"] > 0 else None
    header["pixdim"][0] = -1 if header["pixdim"][0] < 0 else 1
    try:
        with np.errstate(all="ignore"):
            qform = header.get_qform() if header["qform_code"] > 0 else None
    except (ValueError, HeaderDataError):
        qform = None
    if sform is None and qform is None:
        raise unoriented(path, "an image has neither an sform nor a qform")
    affine = checked_affine(path, qform if sform is None else sform)
    if qform is not None and not np.allclose(affine, qform, atol=0.01):
        if np.isfinite(qform).all() and np.linalg.det(affine) * np.linalg.det(qform) < 0:
            raise unoriented(path, "an image's qform is a mirror image of its sform")
        log.warning("The qform and sform of %s disagree. The sform was used.", path.name)
    return affine


def _spm_world(path: Path) -> np.ndarray:
    """Analyze 7.5 has no orientation. SPM2 keeps it as `mat`, in a .mat file of the same name.

    SPM99's `M` does not serve: whether it is mirrored was a setting of each lab.
    """
    from scipy.io import loadmat

    beside = path.with_name(path.name[: path.name.lower().rindex(".img")] + ".mat")
    reason = "an image is in Analyze 7.5 format, and no .mat file of SPM2's gives its orientation"
    if not beside.exists():
        raise unoriented(path, reason)
    with open_input(beside) as stream:
        try:
            matrix = np.atleast_3d(loadmat(stream)["mat"])[..., 0].astype(float).reshape(4, 4)
        except Exception:  # SciPy raises many kinds on a damaged file.
            raise unoriented(path, reason) from None
    # MATLAB counts voxels from 1.
    return checked_affine(path, matrix @ from_matvec(np.eye(3), np.ones(3)))
