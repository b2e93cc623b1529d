"""When each volume of an ASL series was taken, from its sidecars."""

import logging
import math
from typing import NamedTuple

import numpy as np

from bids_mrfparc.errors import refusal
from bids_mrfparc.formats.images import Image
from bids_mrfparc.formats.sidecars import Metadata

from .context import COMPUTED, Context

log = logging.getLogger(__name__)

_PLAUSIBLE_TR = 0.5, 30.0
_LONGEST_SHOT = 10.0
_LONGEST_VOLUME = 90.0
# A change in any of these changes the difference between control and label.
_CONSTANT = "PostLabelingDelay", "LabelingDuration", "EchoTime", "FlipAngle", "VascularCrushingVENC"
_GIVE_TR = 'Give "RepetitionTimePreparation", in seconds, in the JSON sidecar.'


class Timing(NamedTuple):
    """In seconds from the start of the first raw volume."""

    times: np.ndarray  # (volumes,) the mean start of each one's shots
    span: float  # of a control or label volume of several shots, else 0
    shots: int
    seconds: float  # the end of the run


def read_timing(metadata: Metadata, context: Context, image: Image) -> Timing:
    """A volume takes a repetition for each of its shots, and each delays all that follow."""
    _check_constant(metadata, context, image)
    shots = _shots(metadata, image)
    if (onsets := _numbers(metadata, "VolumeTiming", image)) is not None:
        starts, lengths = _listed(onsets, context, image)
    else:
        lengths = _lengths(metadata, context, image, shots)
        starts = (np.cumsum(lengths) - lengths)[context.in_series]
        _check_against_scanner(metadata, context, image, lengths.sum())
        lengths = lengths[context.in_series]
    span = float(np.median(lengths[context.w != 0])) if shots > 1 else 0.0
    times = starts + lengths * (shots - 1) / shots / 2
    return Timing(times, span, shots, float(starts[-1] + lengths[-1]))


def _numbers(metadata: Metadata, key: str, image: Image) -> np.ndarray | None:
    entry = metadata.get(key)
    if entry in (None, "n/a", "", []):
        return None
    cells = entry if isinstance(entry, list) else [entry]
    try:
        values = np.array([float(str(cell).replace(",", ".")) for cell in cells])
    except ValueError:
        values = np.array([math.nan])
    if not np.isfinite(values).all():
        cause = f"{key} is neither a number nor a list of numbers."
        raise refusal(cause, "Correct it in the JSON sidecar.", file=image.path)
    return values


def _per_row(metadata: Metadata, key: str, context: Context, image: Image) -> np.ndarray | None:
    """A list may follow the table or the series. Volumes that it leaves out get 0."""
    values, rows = _numbers(metadata, key, image), np.zeros(len(context.kinds))
    if values is None or len(values) == len(rows):
        return values
    if not np.ptp(values):
        return rows + values[0]
    if len(values) != image.n_volumes:
        raise refusal(
            f"{key} is neither a number nor a list of one for each of the {len(rows)} volumes.",
            "Correct it in the JSON sidecar.",
            file=image.path,
        )
    rows[context.in_series] = values
    return rows


def _check_constant(metadata: Metadata, context: Context, image: Image) -> None:
    for key in _CONSTANT:
        values = _per_row(metadata, key, context, image)
        if values is not None and np.ptp(values[context.paired]) > 1e-3:
            raise refusal(
                f"the control and label volumes have several values of {key}, "
                "and the model needs them all alike.",
                "Use a series with a single delay and echo, or leave cvr out of --analyses.",
                file=image.path,
                values=", ".join(f"{value:g}" for value in np.unique(values[context.paired])),
            )


def _shots(metadata: Metadata, image: Image) -> int:
    values = _numbers(metadata, "NumberShots", image)
    if values is None:
        is_3d = str(metadata.get("MRAcquisitionType")).upper() == "3D"
        if is_3d and metadata.get("VolumeTiming") is None:
            log.warning(
                "%s is a 3D acquisition with no NumberShots in its sidecar, and was taken as "
                "single-shot. If it is segmented, the maps are wrong: add NumberShots.",
                image.path.name,
            )
        return 1
    # In BIDS, two numbers are the shots before and after the centre of k-space.
    if len(values) > 2 or values.min() < 0 or values.sum() < 1 or values.sum() % 1:
        raise refusal(
            f"NumberShots is {metadata.get('NumberShots')}, which is not a count of shots.",
            "Give the number of labellings that one volume takes, in the JSON sidecar.",
            file=image.path,
        )
    return int(values.sum())


def _listed(onsets: np.ndarray, context: Context, image: Image) -> tuple[np.ndarray, np.ndarray]:
    """The starts and lengths of the series' volumes, by VolumeTiming."""
    if len(onsets) == len(context.kinds):
        onsets = onsets[context.in_series]
    steps = np.diff(onsets)
    if (
        len(onsets) != image.n_volumes
        or steps.min() <= 0
        or not _PLAUSIBLE_TR[0] <= np.median(steps) <= _LONGEST_VOLUME
    ):
        raise refusal(
            f"VolumeTiming is not a rising list of seconds for the {image.n_volumes} volumes.",
            "Correct it in the JSON sidecar. BIDS gives times in seconds, not milliseconds.",
            file=image.path,
        )
    # A pause between volumes is no part of either.
    return onsets, np.full(len(onsets), np.median(steps))


def _lengths(metadata: Metadata, context: Context, image: Image, shots: int) -> np.ndarray:
    """(rows,) how long each raw volume took."""
    key = "RepetitionTimePreparation"
    trs = _per_row(metadata, key, context, image)
    if shots > 1:
        _check_shot_length(trs, context, image, shots)
    if trs is None:
        key = "RepetitionTime"
        trs = _per_row(metadata, key, context, image)
    if trs is None:
        trs = np.full(len(context.kinds), _header_tr(image))
    low, high = _PLAUSIBLE_TR
    if trs[context.paired].min() < low or trs.min() < 0 or trs.max() > high:
        cause = f"{key} is not a number of seconds from {low:g} to {high:g}."
        raise refusal(cause, _GIVE_TR, file=image.path)

    tr = float(np.median(trs[context.paired]))
    if not np.isclose([tr, shots * tr], image.tr, rtol=0.001).any():
        text = "The header of %s gives a TR of %g s, and its sidecar %g s. The sidecar's was used."
        log.warning(text, image.path.name, image.tr, tr)
    acquired = ~np.isin(context.kinds, COMPUTED)
    # Some datasets give an M0 volume a TR of 0, as it has no labelling.
    unknown = acquired & (trs == 0)
    if unknown[: np.flatnonzero(context.paired)[-1]].any():
        text = "Some volumes of %s have no TR. They were taken to last as long as the others."
        log.warning(text, image.path.name)
    return shots * acquired * np.where(unknown, tr, trs)


def _check_shot_length(trs: np.ndarray | None, context: Context, image: Image, shots: int) -> None:
    """RepetitionTime is a shot's in DICOM and a volume's in BIDS, so it cannot stand in."""
    fix = (
        'Give the seconds from one labelling to the next as "RepetitionTimePreparation", '
        'and the labellings in one volume as "NumberShots", in the JSON sidecar.'
    )
    if trs is None:
        cause = f"a volume has {shots} shots, and no sidecar gives the length of one."
        raise refusal(cause, fix, file=image.path)
    tr = np.median(trs[context.paired])
    if tr > _LONGEST_SHOT or shots * tr > _LONGEST_VOLUME:
        cause = f"{shots} shots of {tr:g} s each are too long for an ASL volume."
        raise refusal(cause, fix, file=image.path)


def _header_tr(image: Image) -> float:
    # Programs that do not know the TR write exactly 1.
    if image.tr == 1 or not _PLAUSIBLE_TR[0] <= image.tr <= _PLAUSIBLE_TR[1]:
        cause = f"no sidecar gives the TR, and the header's {image.tr:g} s cannot be trusted."
        raise refusal(cause, _GIVE_TR, file=image.path)
    text = "No sidecar gives the TR of %s. The header's %g s was used."
    log.warning(text, image.path.name, image.tr)
    return round(image.tr, 6)


def _check_against_scanner(
    metadata: Metadata, context: Context, image: Image, seconds: float
) -> None:
    """Shots or averages that no sidecar declares make the run several times longer than it seems.

    These entries are often wrong themselves, so they only warn.
    """
    n_pairs = int(np.sum(context.kinds == "control"))
    for key, expected in (("AcquisitionDuration", seconds), ("TotalAcquiredPairs", n_pairs)):
        value = metadata.get(key)
        if isinstance(value, int | float) and value > 1.75 * expected:
            log.warning(
                "The %s of %s is %g, but its volumes account for %g. If each volume is several "
                "shots or averages, the maps are wrong: give NumberShots or VolumeTiming.",
                key,
                image.path.name,
                value,
                expected,
            )
