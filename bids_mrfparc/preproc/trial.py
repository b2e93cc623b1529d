"""Decides whether a distortion correction is applied, by how well it makes the run fit."""

import logging
from collections.abc import Callable
from dataclasses import dataclass

from .distortion import Distortion
from .plan import ByFieldMap, RunJob

log = logging.getLogger(__name__)

# Two right registrations often differ by this much in edge agreement, and seldom by twice as much.
_NOISE, _CLEAR = 0.005, 0.01
_LEAST_MEASURED = 0.9
_SCALE_ADVICE = (
    "Check that the readout time in its sidecar allows for parallel imaging, and the field map's "
    "echo times or units."
)


@dataclass(frozen=True)
class Trial:
    """A correction, and the edge agreement with the anatomy without it and with it.

    Only its shifts are judged. In a gradient echo, the Jacobian adds edges beside lost signal.
    """

    distortion: Distortion
    before: float
    after: float
    is_applied: bool


def try_correction(
    job: RunJob,
    distortion: Distortion,
    before: float,
    after: float,
    target: str,
    agreement: Callable[[Distortion], float] | None = None,
) -> Trial:
    """`agreement` gives that with the `target` under another correction, if it can judge one."""
    name, is_measured = job.run.file.path.name, isinstance(job.correction, ByFieldMap)
    fault = None
    if after < before - (_NOISE if is_measured else 0):
        fault = (
            f"it made the fit to {target} worse "
            f"(edge agreement {after:.3f}, against {before:.3f} without it).{_sign_advice(job)}"
        )
    elif is_measured and agreement:
        fault = _compare(job, before, after, lambda factor: agreement(distortion.times(factor)))
    if fault:
        log.warning("Distortion correction was not applied to %s, because %s", name, fault)
    elif distortion.measured_share < _LEAST_MEASURED:
        log.warning(
            "The field map of %s covers only %.0f%% of the head that the run shows. Beyond it the "
            "correction is a guess, and the cortex can still be several mm off.",
            name,
            100 * distortion.measured_share,
        )
    return Trial(distortion, before, after, fault is None)


def _compare(
    job: RunJob, before: float, after: float, scaled: Callable[[float], float]
) -> str | None:
    """Tries other multiples of a measured field. Returns the reason not to apply it, if any.

    Twice the true shifts leave as large an error as none, and small shifts change the fit little
    whatever their sign. So both can pass for no worse.
    """
    name, hardly_helps = job.run.file.path.name, after < before + _CLEAR
    if hardly_helps and (reverse := scaled(-1)) > after + _NOISE:
        return (
            "the opposite shifts fit the T1w better "
            f"(edge agreement {reverse:.3f}, against {after:.3f}).{_sign_advice(job)}"
        )
    if (half := scaled(0.5)) > after + _CLEAR:
        finding = (
            "seems too strong: half of it fits the T1w better "
            f"(edge agreement {half:.3f}, against {after:.3f}). {_SCALE_ADVICE}"
        )
        if after < before:
            return f"it {finding}"
        log.warning("The distortion correction of %s %s", name, finding)
    elif hardly_helps and (triple := scaled(3)) > max(after, before) + _CLEAR:
        log.warning(
            "The distortion correction of %s seems too weak: three times as much fits the T1w "
            "better (edge agreement %.3f, against %.3f). %s",
            name,
            triple,
            after,
            _SCALE_ADVICE,
        )
    return None


def _sign_advice(job: RunJob) -> str:
    if not isinstance(job.correction, ByFieldMap):
        return ""
    names = " and ".join(file.path.name for file in job.correction.files)
    return (
        " Check the sign of PhaseEncodingDirection and the readout time in the sidecars, "
        f"and that {names} were scanned with this run."
    )
