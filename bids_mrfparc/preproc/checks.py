"""Judges each registration, and keeps what the report needs to show it."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from bids_mrfparc.errors import InputError, refusal
from bids_mrfparc.formats.names import File
from bids_mrfparc.methods.intensity import grey
from bids_mrfparc.spaces.coregister import PROBE_MM, Rigid
from bids_mrfparc.spaces.grid import Volume
from bids_mrfparc.spaces.registration import RegistrationError
from bids_mrfparc.spaces.resampling import resample
from bids_mrfparc.spaces.transforms import PointMap

from .normalise import WarpFit
from .template import standard_grid

log = logging.getLogger(__name__)

_PICTURE_MM = 2
# On a T1w, about this share of the brain is darker than white matter.
_WHITE_PERCENTILE = 62


@dataclass(frozen=True)
class Limits:
    """Of the edge agreement. benchmarks/raw_fit.py shows what they lie between."""

    least: float
    good: float


ANATOMICAL_WARP = Limits(0.5, 0.6)  # in the core
FUNCTIONAL_WARP = Limits(0.4, 0.45)
FUNCTIONAL_RIGID = Limits(0.15, 0.25)
ANATOMICAL_RIGID = Limits(0.4, 0.5)
LEAST_RIM_CORRELATION = 0.25
MOST_OUTSIDE = 0.08


@dataclass(frozen=True)
class Check:
    """One step as the report shows it: an image in the template's frame, and outlines to fit it."""

    title: str
    fit: dict[str, float]
    arrays: dict[str, np.ndarray]  # image, brain, white and lesion, on the picture's grid


def judge_warp(fit: WarpFit, scan: File, space: str) -> dict[str, float]:
    """Refuse a failed warp. Returns the sidecar's `RegistrationFit`."""
    if scan.suffix != "T1w":  # An EPI image has few deep edges, and not the template's contrast.
        _judge(fit.whole, FUNCTIONAL_WARP, scan, space)
        return {"EdgeAgreement": round(fit.whole, 3)}
    _judge(fit.core, ANATOMICAL_WARP, scan, space)
    if not fit.rim >= LEAST_RIM_CORRELATION:
        why = (
            f"the brain's outer 10 mm correlate with the template's by {fit.rim:.2f}, under "
            f"{LEAST_RIM_CORRELATION}, as when skull or scalp lies inside the template's brain"
        )
        raise _failure(scan, space, why)
    if fit.outside > MOST_OUTSIDE:
        why = f"{fit.outside:.0%} of the template's brain lands outside the scan's brain"
        raise _failure(scan, space, why)
    return {
        "EdgeAgreement": round(fit.whole, 3),
        "CoreAgreement": round(fit.core, 3),
        "RimCorrelation": round(fit.rim, 3),
    }


def judge_rigid(rigid: Rigid, scan: File) -> dict[str, float]:
    """Refuse a failed registration to the T1w. Returns the sidecar's `RegistrationFit`."""
    if rigid.rival > rigid.agreement:
        why = f"the edges agree better {PROBE_MM} mm away from where it ended"
        raise _failure(scan, "the T1w", why)
    limits = FUNCTIONAL_RIGID if scan.suffix in ("bold", "asl") else ANATOMICAL_RIGID
    _judge(rigid.agreement, limits, scan, "the T1w")
    return {"EdgeAgreement": round(rigid.agreement, 3)}


@contextmanager
def registering(scan: File, target: str) -> Iterator[None]:
    try:
        yield
    except RegistrationError as error:
        raise _failure(scan, target, str(error)) from None


def make_check(
    title: str,
    fit: dict[str, float],
    image: np.ndarray,
    outlined: np.ndarray,
    lesion: np.ndarray | None = None,
    brain: np.ndarray | None = None,
) -> Check:
    """The arrays come from `on_picture_grid`.

    `outlined` has a T1w's contrast and is 0 outside the brain. Its outline is drawn, unless `brain`
    gives one.
    """
    if brain is None:
        brain = ndimage.binary_fill_holes(outlined > 0.25 * np.median(outlined[outlined > 0]))
    white = outlined > np.percentile(outlined[brain], _WHITE_PERCENTILE)
    lesion = np.zeros_like(brain) if lesion is None else lesion
    return Check(
        title, fit, {"image": grey(image), "brain": brain, "white": white, "lesion": lesion}
    )


def on_picture_grid(volume: Volume, to_volume: PointMap | None = None) -> np.ndarray:
    values = resample(volume, standard_grid(_PICTURE_MM), to_volume).data
    return values >= 0.5 if volume.data.dtype == bool else values


def stored(checks: list[Check]) -> tuple[list[dict[str, Any]], dict[str, np.ndarray]]:
    """The entries of a record, and the arrays beside it."""
    arrays = {
        f"{name}{i}": array
        for i, check in enumerate(checks)
        for name, array in check.arrays.items()
    }
    return [{"Title": c.title, "Fit": c.fit} for c in checks], arrays | {
        "affine": standard_grid(_PICTURE_MM).affine
    }


def _judge(agreement: float, limits: Limits, scan: File, target: str) -> None:
    if not agreement >= limits.least:
        raise _failure(
            scan, target, f"the edges agree by {agreement:.2f}, and {limits.least} is needed"
        )
    if agreement < limits.good:
        log.warning(
            "%s fits %s poorly (edge agreement %.2f). "
            "Check its contours in the report before using the maps.",
            scan.path.name,
            target,
            agreement,
        )


def _failure(scan: File, target: str, why: str) -> InputError:
    return refusal(
        f"the registration to {target} failed: {why}.",
        "Check in a viewer that it shows this participant's brain, the right way up, and that "
        "any lesion has a mask. If so, preprocess it with fMRIPrep and pass that with "
        "--derivatives.",
        scan=scan,
    )
