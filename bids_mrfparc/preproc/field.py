"""The step that turns the scans of a field map into a field in Hz."""

import logging
from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy import ndimage

from bids_mrfparc.dataset.encoding import WAY_OUT
from bids_mrfparc.dataset.fieldmaps import DirectMap, FieldMap, OppositePair, PhaseMaps, Scan
from bids_mrfparc.errors import refusal
from bids_mrfparc.spaces.grid import Grid, Volume
from bids_mrfparc.spaces.registration import RegistrationError
from bids_mrfparc.spaces.resampling import resample, resample_mask, seen

from .distortion import Distortion
from .head import foreground, largest_part
from .methods.field_fit import Encoded, fit_field
from .methods.phase import extend_field, is_unwrapped, to_radians, unwrap
from .motion import read_volumes
from .realign import Tracker, realigned
from .scans import require_head
from .strip import StrippingError, rough_brain

log = logging.getLogger(__name__)

# Of the brain's median magnitude.
_LEAST_SIGNAL = 0.3
# A field in a head at 7 T spans about 1,000 Hz, and at 1.5 T about 100.
_SPAN_HZ = 2, 5000
_LEAST_PAIR_HZ = 10
# Two scans that were made for the purpose have one contrast, and can show the field's sharp peaks.
_DEDICATED_STIFFNESS = 0.15


@dataclass(frozen=True)
class Field:
    """The field, and an undistorted image of the head in it, on one grid."""

    hz: Volume
    anatomy: Volume
    brain: np.ndarray  # roughly


def measure_field(field_map: FieldMap, seed: int) -> Field | None:
    """None, with a warning, if the scans give no field that could be trusted."""
    if isinstance(field_map, OppositePair):
        return _from_pair(field_map, seed)
    values = _phase(field_map) if isinstance(field_map, PhaseMaps) else _direct(field_map)
    magnitude, brain = _find_brain(resample(_read_head(field_map.magnitude, seed), values.grid))
    # Some scanners and programs blank what they could not measure.
    has_value = Volume.read(field_map.scans[0].image).data != 0
    measured = largest_part(brain & (has_value | ndimage.binary_closing(has_value)))
    if measured.sum() <= 0.5 * brain.sum() or np.ptp(values.data[measured]) == 0:
        raise refusal(
            "a field map is blank in most of the head that its magnitude image shows.",
            f"Take both from one acquisition. {WAY_OUT}",
            field_map=[scan.file for scan in field_map.scans],
        )
    # A scanner's own map may wrap, and then does so at the span of its values.
    period = float(np.ptp(values.data[measured]))
    if isinstance(field_map, PhaseMaps):
        period = 1 / abs(field_map.seconds)
    unwrapped = unwrap(values.data, measured, period)
    hz = extend_field(unwrapped, measured, values.grid.zooms)
    if not _SPAN_HZ[0] <= (span := np.ptp(hz[measured])) <= _SPAN_HZ[1]:
        raise refusal(
            f"a field map spans {span:.3g} Hz in the brain, which no head's field does.",
            f"Check the Units or the echo times in its sidecar. {WAY_OUT}",
            field_map=field_map.scans[0].file,
        )
    if not is_unwrapped(unwrapped, measured, period):
        log.warning(
            "%s was not used, because it still has jumps after unwrapping. It may have been "
            "resampled, or subtracted without wrapping. Give the scanner's own images.",
            field_map.scans[0].file.path.name,
        )
        return None
    return Field(Volume(hz, values.grid), magnitude, brain)


def _from_pair(pair: OppositePair, seed: int) -> Field | None:
    heads = [_read_head(scan, seed) for scan in pair.scans]
    grid = heads[0].grid
    if seen(heads[1].grid, grid)[foreground(heads[0].data)].mean() < 0.5:
        raise refusal(
            "the two scans of a field map share less than half of their view.",
            f"Link scans that were planned on the same slices. {WAY_OUT}",
            field_map=[scan.file for scan in pair.scans],
        )
    to_world = grid.affine @ np.diag([*1 / grid.zooms, 1])
    first, second = (
        Encoded(
            head.data,
            np.linalg.inv(head.grid.affine) @ to_world,
            np.linalg.solve(to_world[:3, :3], shift),
        )
        for head, shift in zip(heads, pair.shifts, strict=True)
    )
    is_dedicated = all(scan.file.suffix == "epi" for scan in pair.scans)
    hz = Volume(fit_field(first, second, _DEDICATED_STIFFNESS if is_dedicated else 1), grid)
    anatomy = Distortion.of(hz, pair.shifts[0]).undo(heads[0])
    brain = foreground(anatomy.data)
    if np.ptp(np.percentile(hz.data[brain], [1, 99])) < _LEAST_PAIR_HZ:
        log.warning(
            "%s were not used as a field map, because they show the same distortion. Check that "
            "they were scanned in the opposite directions that their sidecars give.",
            " and ".join(scan.file.path.name for scan in pair.scans),
        )
        return None
    return Field(hz, anatomy, brain)


def _phase(maps: PhaseMaps) -> Volume:
    """The field in Hz, still wrapped."""
    phases = [_radians(scan) for scan in maps.phases]
    angle = phases[0].data if len(phases) == 1 else phases[1].data - phases[0].data
    return Volume(angle / (2 * np.pi * maps.seconds), phases[0].grid)


def _radians(scan: Scan) -> Volume:
    phase = Volume.read(scan.image)
    radians = to_radians(phase.data.astype(float))
    if radians is None:
        raise refusal(
            "a phase image is not in radians, and never wraps, so its unit cannot be told.",
            f"Check that it is not the magnitude image. If it is the phase, save it in radians. "
            f"{WAY_OUT}",
            field_map=scan.file,
        )
    return Volume(radians, phase.grid)


def _direct(direct: DirectMap) -> Volume:
    field = Volume.read(direct.field.image)
    return Volume(field.data.astype(float) * direct.hz_per_unit, field.grid)


def _read_head(scan: Scan, seed: int) -> Volume:
    """The mean of the scan's volumes, each moved onto the last."""
    volumes = enumerate(islice(read_volumes(scan.image), max(scan.volumes) + 1))
    *others, last = (volume for t, volume in volumes if t in scan.volumes)
    grid = Grid.of(scan.image.shape, scan.image.affine)
    require_head(reference := Volume(last, grid), scan.file)
    tracker = Tracker(reference)
    try:
        matrices = np.array([tracker.locate(volume, seed) for volume in others])
    except RegistrationError:
        cause = "the volumes of a field map's scan could not be aligned with each other."
        raise refusal(cause, f"Check it in a viewer. {WAY_OUT}", scan=scan.file) from None
    aligned = [last.ravel(), *realigned(others, grid, matrices, grid.coordinates())]
    return Volume(np.mean(aligned, axis=0).reshape(grid.shape), grid)


def _find_brain(magnitude: Volume) -> tuple[Volume, np.ndarray]:
    """The image without its bias, and where in the brain it has the signal to give a phase.

    Fat and bone have phases of their own.
    """
    try:
        head = rough_brain(magnitude)
    except StrippingError:  # A thin slab.
        return magnitude, foreground(magnitude.data)
    grid = magnitude.grid
    bias = resample(Volume(head.bias, head.image.grid), grid, outside=None).data
    image, brain = magnitude.data / bias, resample_mask(Volume(head.brain, head.image.grid), grid)
    return Volume(image, grid), brain & (image > _LEAST_SIGNAL * np.median(image[brain]))
