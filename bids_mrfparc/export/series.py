"""Finds the MR series in a DICOM folder, classic or enhanced, and reads each as a volume."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from nibabel.affines import from_matvec
from pydicom.errors import InvalidDicomError
from pydicom.pixels import pixel_array

from bids_mrfparc.errors import InputError, refusal
from bids_mrfparc.spaces.grid import Grid, Volume

_LPS_TO_RAS = np.diag([-1.0, -1, 1, 1])
_LEAST_SLICES = 10
_POSITION_TOLERANCE_MM = 0.1
_EXPORT_AGAIN = "Export the whole T1w series again, from the scanner or the archive."


@dataclass(frozen=True)
class Slice:
    """One classic image, or one frame of an enhanced one."""

    path: Path
    header: pydicom.Dataset
    frame: int  # from 0

    def get(self, macro: str, keyword: str) -> Any:
        """An attribute that an enhanced image keeps in the functional group `macro`, or None."""
        own = self.header.get("PerFrameFunctionalGroupsSequence") or []
        shared = self.header.get("SharedFunctionalGroupsSequence") or []
        for group in [*own[self.frame : self.frame + 1], *shared]:
            if group.get(macro) and keyword in group[macro][0]:
                return group[macro][0].get(keyword)
        return self.header.get(keyword)

    @property
    def position(self) -> np.ndarray:
        """Of the first pixel's centre, in LPS mm."""
        return np.array(self.get("PlanePositionSequence", "ImagePositionPatient"), float)

    @property
    def orientation(self) -> np.ndarray:
        """The directions of a row and of a column, in LPS: six numbers."""
        return np.array(self.get("PlaneOrientationSequence", "ImageOrientationPatient"), float)

    @property
    def normal(self) -> np.ndarray:
        return np.cross(*self.orientation.reshape(2, 3))

    @property
    def spacing(self) -> np.ndarray:
        """Between rows, and between columns, in mm."""
        return np.array(self.get("PixelMeasuresSequence", "PixelSpacing"), float)


@dataclass(frozen=True)
class Series:
    """Evenly spaced slices, in the order of their normal."""

    slices: list[Slice]
    affine: np.ndarray  # from (column, row, slice) to RAS mm

    @property
    def header(self) -> pydicom.Dataset:
        return self.slices[0].header

    @property
    def step(self) -> float:
        """From one slice to the next, in mm."""
        return round(float(np.linalg.norm(self.affine[:3, 2])), 6)

    @property
    def thickness(self) -> float:
        """Of a slice, in mm."""
        given = self.slices[0].get("PixelMeasuresSequence", "SliceThickness")
        return round(float(given), 6) if given else self.step

    @cached_property
    def grid(self) -> Grid:
        return Grid.of((self.header.Columns, self.header.Rows, len(self.slices)), self.affine)

    @cached_property
    def pixels(self) -> np.ndarray:
        """(slices, rows, columns), after any rescaling."""
        shape = self.header.Rows, self.header.Columns
        files = {path: _read_pixels(path) for path in {one.path for one in self.slices}}
        pixels = np.empty((len(self.slices), *shape), np.float32)
        for i, one in enumerate(self.slices):
            slope = one.get("PixelValueTransformationSequence", "RescaleSlope") or 1
            intercept = one.get("PixelValueTransformationSequence", "RescaleIntercept") or 0
            pixels[i] = files[one.path].reshape(-1, *shape)[one.frame] * float(slope) + intercept
        return pixels

    @property
    def volume(self) -> Volume:
        return Volume(self.grid.orient(self.pixels.T), self.grid)

    def as_slices(self, data: np.ndarray) -> np.ndarray:
        """An array on `grid`, as (slices, rows, columns)."""
        return np.asarray(self.grid.image(data.astype(np.uint8)).dataobj).T


def find_series(folder: Path) -> list[list[Slice]]:
    """The slices of each MR series under `folder`, by number. Other files are passed over."""
    found: dict[str, dict[str, list[Slice]]] = defaultdict(dict)
    for path, header in _headers(folder):
        if header.get("Modality") == "MR" and "Rows" in header and "SeriesInstanceUID" in header:
            frames = range(int(header.get("NumberOfFrames") or 1))
            # By its UID, so that a copy of a file counts once.
            found[header.SeriesInstanceUID][header.get("SOPInstanceUID", str(path))] = [
                Slice(path, header, frame) for frame in frames
            ]
    if not found:
        cause = "DICOM_DIR holds no MR image in DICOM format."
        raise refusal(cause, "Give the folder of the T1w series, unpacked.")
    series = [[one for image in images.values() for one in image] for images in found.values()]
    return sorted(series, key=series_number)


def series_number(slices: list[Slice]) -> int:
    """What names a series in messages, since its description or folder may name the patient."""
    return int(slices[0].header.get("SeriesNumber") or 0)


def stack_series(slices: list[Slice]) -> Series:
    """Put slices in order. Refuses those that do not make one regular volume."""
    first = slices[0]
    if len(slices) < _LEAST_SLICES:
        raise _not_a_volume(f"it has under {_LEAST_SLICES} slices")
    if not first.header.get("FrameOfReferenceUID") or not first.header.get("StudyInstanceUID"):
        raise _not_a_volume("it names no study or no frame of reference")
    if first.header.get("PhotometricInterpretation") != "MONOCHROME2":
        raise _not_a_volume("it is not an ordinary grey image")
    for one in slices:
        if (one.position.size, one.orientation.size, one.spacing.size) != (3, 6, 2):
            raise _not_a_volume("a slice has no position, orientation or pixel spacing")
        same_size = (one.header.Rows, one.header.Columns) == (
            first.header.Rows,
            first.header.Columns,
        )
        same_plane = np.allclose(one.orientation, first.orientation, atol=1e-3)
        if not (same_size and same_plane and np.allclose(one.spacing, first.spacing, rtol=1e-3)):
            raise _not_a_volume("its slices differ in size or orientation")

    along_row, along_column = first.orientation.reshape(2, 3)
    normal = first.normal
    slices = sorted(slices, key=lambda one: one.position @ normal)
    positions = np.array([one.position for one in slices])
    if np.diff(positions @ normal).min() < _POSITION_TOLERANCE_MM:
        raise _not_a_volume("it has several images at one position, such as echoes or time points")
    step = (positions[-1] - positions[0]) / (len(slices) - 1)
    even = positions[0] + np.outer(np.arange(len(slices)), step)
    if np.abs(positions - even).max() > _POSITION_TOLERANCE_MM:
        raise _not_a_volume("its slices are unevenly spaced, as when some are missing")
    row_mm, column_mm = first.spacing
    axes = np.column_stack([along_row * column_mm, along_column * row_mm, step])
    return Series(slices, _LPS_TO_RAS @ from_matvec(axes, positions[0]))


def _not_a_volume(why: str) -> InputError:
    return refusal(f"it is not one regular volume: {why}.", _EXPORT_AGAIN)


def _headers(folder: Path) -> Iterator[tuple[Path, pydicom.Dataset]]:
    for path in sorted(folder.rglob("*")):
        if not path.is_file() or path.name.startswith("."):
            continue
        try:
            yield path, pydicom.dcmread(path, stop_before_pixels=True)
        except InvalidDicomError:
            continue
        except PermissionError:
            raise refusal(
                "a file in DICOM_DIR may not be read.", "Correct its permissions."
            ) from None
        except Exception:  # A broken header can raise nearly anything.
            raise refusal("a DICOM file is damaged.", _EXPORT_AGAIN, file=path.name) from None


def _read_pixels(path: Path) -> np.ndarray:
    try:
        return pixel_array(path)
    except (RuntimeError, NotImplementedError):
        raise refusal(
            "its pixels are compressed in a way that cannot be read here.",
            "Export it uncompressed, or unpack it with dcmdjpeg or `gdcmconv --raw`.",
            file=path.name,
        ) from None
    except (ValueError, AttributeError, EOFError):
        raise refusal("a file is cut off or damaged.", _EXPORT_AGAIN, file=path.name) from None
