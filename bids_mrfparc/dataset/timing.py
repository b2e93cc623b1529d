"""When a BOLD run's volumes were taken."""

import logging
from contextlib import suppress
from pathlib import Path

import numpy as np

from bids_mrfparc.errors import InputError, refusal
from bids_mrfparc.formats.images import Image
from bids_mrfparc.formats.names import File
from bids_mrfparc.formats.sidecars import Metadata, generated_by
from bids_mrfparc.formats.surfaces import SurfaceImage
from bids_mrfparc.formats.text import read_text

log = logging.getLogger(__name__)

_SHORTEST_TR, _LONGEST_TR = 0.1, 20.0
# Volumes may lie this share of a TR off an even spacing. Sidecars round their times.
_JITTER = 0.05


class UnusableRun(InputError):
    """The run is validly stored but of no use. The session's other runs can go on without it."""


def repetition_time(image: Image | SurfaceImage, metadata: Metadata) -> float:
    """Seconds from one volume to the next: by VolumeTiming, RepetitionTime or else the header."""
    if (times := metadata.times("VolumeTiming")) is not None:
        return _spacing(times, image, metadata.source("VolumeTiming"))
    tr, name = metadata.number("RepetitionTime", _SHORTEST_TR, _LONGEST_TR), image.path.name
    if tr is not None:
        if image.path.suffix != ".gii" and not np.isclose(tr, image.tr, rtol=0.001):
            log.warning(
                "The header of %s gives a TR of %g s, and its sidecar %g s. "
                "The sidecar's was used.",
                name,
                image.tr,
                tr,
            )
        return tr
    # Programs that do not know the TR write exactly 1.
    if image.tr == 1 or not _SHORTEST_TR <= image.tr <= _LONGEST_TR:
        raise refusal(
            "no sidecar gives RepetitionTime, "
            f"and the header's TR of {image.tr:g} s cannot be trusted.",
            'Add "RepetitionTime", in seconds, to the run\'s JSON sidecar.',
            file=image.path,
        )
    log.warning("No sidecar gives the TR of %s. The header's %g s was used.", name, image.tr)
    return round(image.tr, 6)


def start_time(bold: File, metadata: Metadata, tr: float) -> float:
    """The time in seconds, on the events' clock, that the first preprocessed volume stands for."""
    shift = metadata.number("StartTime", -tr, tr)
    if shift is None:
        shift = _unstated_shift(bold, metadata, tr)
    times = metadata.times("VolumeTiming")
    if times is None or times[0] == 0:
        return shift
    log.warning(
        "The VolumeTiming of %s starts at %g s. Events were taken to be on the same clock.",
        bold.path.name,
        times[0],
    )
    return float(times[0]) + shift


def slice_span(bold: File, metadata: Metadata, tr: float) -> float:
    """The most seconds by which the top of the brain may be sampled before or after its bottom.

    Only the trend over the slices counts, since neighbours are pooled. 0 if nothing is said.
    """
    if _is_corrected(bold, metadata):
        return 0.0
    slices = metadata.times("SliceTiming")
    if slices is not None and len(slices) >= 3:
        trend = np.polyfit(np.linspace(0, 1, len(slices)), slices, 1)[0]
        return min(abs(float(trend)), tr)
    return tr if metadata.flag("SliceTimingCorrected") is False else 0.0


def _spacing(times: np.ndarray, image: Image | SurfaceImage, sidecar: Path) -> float:
    steps = np.diff(times)
    if len(times) != image.n_volumes or not len(steps) or steps.min() <= 0:
        raise refusal(
            f"VolumeTiming has {len(times)} times, and must rise through "
            f"one for each of the run's {image.n_volumes} volumes.",
            "Correct it.",
            file=sidecar,
        )
    tr = float(steps.mean())
    if np.abs(times - times[0] - tr * np.arange(len(times))).max() > _JITTER * tr:
        raise UnusableRun(
            f"by the VolumeTiming in {sidecar}, its volumes are {steps.min():g} to "
            f"{steps.max():g} s apart, and filtering needs even steps. Use a run with a fixed TR."
        )
    if not _SHORTEST_TR <= tr <= _LONGEST_TR:
        raise refusal(
            f"VolumeTiming has steps of {tr:g}, "
            f"which is not a number of seconds from {_SHORTEST_TR:g} to {_LONGEST_TR:g}.",
            "Correct it. BIDS gives times in seconds, not milliseconds.",
            file=sidecar,
        )
    return round(tr, 6)


def _unstated_shift(bold: File, metadata: Metadata, tr: float) -> float:
    """Up to 20.2.3, fMRIPrep moved all slices to their mean time, and no sidecar said so."""
    if not _is_corrected(bold, metadata):
        return 0.0
    slices = metadata.times("SliceTiming")
    if slices is not None and slices.max() <= tr:
        shift = float(slices.mean())
    else:
        shift = (tr - (metadata.number("DelayTime", 0, tr) or 0)) / 2
    log.info(
        "%s was slice-time corrected, and has no StartTime. The middle slice's %.3g s was used.",
        bold.path.name,
        shift,
    )
    return shift


def _is_corrected(bold: File, metadata: Metadata) -> bool:
    """Where no sidecar says: fMRIPrep corrects each run with SliceTiming, unless told not to."""
    if (stated := metadata.flag("SliceTimingCorrected")) is not None:
        return stated
    if bold.root is None or generated_by(bold.root).lower() != "fmriprep":
        return False
    has_slice_times = metadata.times("SliceTiming") is not None
    has_raw_sidecar = any(sidecar.root != bold.root for sidecar in metadata.sidecars)
    if has_raw_sidecar and not has_slice_times:
        return False
    with suppress(InputError):
        methods_text = read_text(bold.root / "logs" / "CITATION.md")
        return "slice-time corrected" in " ".join(methods_text.split())
    return has_slice_times
