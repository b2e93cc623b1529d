"""The phase encoding of an echo-planar scan: which way, and how far, the field shifts it."""

import logging

import numpy as np

from bids_mrfparc.errors import InputError, refusal
from bids_mrfparc.formats.images import Image
from bids_mrfparc.formats.names import File
from bids_mrfparc.formats.sidecars import Metadata

log = logging.getLogger(__name__)

WAY_OUT = "Or pass --distortion-correction never."
_DIRECTIONS = ("i", "j", "k", "i-", "j-", "k-")
_READOUT_S, _ECHO_SPACING_S = (0.001, 0.5), (1e-5, 0.005)


class Incomplete(InputError):
    """What a correction needs is missing, and nothing is wrong. The run can do without."""


def lacking(cause: str, fix: str, **details: object) -> Incomplete:
    """Laid out as a refusal."""
    return Incomplete(str(refusal(cause, fix, **details)))


def shift_per_hz(file: File, image: Image, sidecars: Metadata) -> np.ndarray:
    """(3,) RAS mm by which a field of 1 Hz moves the signal.

    As in SDCFlows, that is TotalReadoutTime voxels toward higher indices of the file's axis, or
    toward lower ones if PhaseEncodingDirection ends in a minus.
    """
    axis, sign = _direction(file, sidecars, "PhaseEncodingDirection")
    return sign * _readout_time(file, image.shape[axis], sidecars) * image.affine[:3, axis]


def encoding_axis(file: File, sidecars: Metadata) -> int:
    """The file's axis, from 0. Some scanners give it without a sign."""
    is_unsigned = sidecars.get("PhaseEncodingAxis") and not sidecars.get("PhaseEncodingDirection")
    key = "PhaseEncodingAxis" if is_unsigned else "PhaseEncodingDirection"
    return _direction(file, sidecars, key)[0]


def _direction(file: File, sidecars: Metadata, key: str) -> tuple[int, int]:
    value = sidecars.get(key)
    fix = "Give it as i, j, k, i-, j- or k-, along the file's own axes."
    if value in (None, "", "n/a"):
        raise lacking(
            f"distortion correction needs {key}, and no sidecar gives it.", fix, scan=file
        )
    direction = str(value).strip().lower()
    if direction not in _DIRECTIONS:
        raise refusal(f"{key} is {value!r}.", f"{fix} {WAY_OUT}", file=sidecars.source(key))
    return "ijk".index(direction[0]), -1 if direction.endswith("-") else 1


def _readout_time(file: File, n_lines: int, sidecars: Metadata) -> float:
    # For Philips scans, dcm2niix can only estimate the two.
    for prefix in ("", "Estimated"):
        seconds = sidecars.number(f"{prefix}TotalReadoutTime", *_READOUT_S)
        if seconds is None:
            spacing = sidecars.number(f"{prefix}EffectiveEchoSpacing", *_ECHO_SPACING_S)
            seconds = spacing * (n_lines - 1) if spacing else None
        if seconds:
            if prefix:
                log.info("The readout time of %s is the converter's estimate.", file.path.name)
            return seconds
    raise lacking(
        "distortion correction needs TotalReadoutTime or EffectiveEchoSpacing, and no sidecar "
        "gives either.",
        "Add one, in seconds, to the scan's sidecar.",
        scan=file,
    )
