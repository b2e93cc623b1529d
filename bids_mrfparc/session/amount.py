"""Whether runs leave enough data, after censoring and denoising, for a map of correlations."""

import logging
from pathlib import Path

from bids_mrfparc.dataset.runs import Run
from bids_mrfparc.errors import refusal
from bids_mrfparc.methods.denoise import degrees_of_freedom
from bids_mrfparc.settings import Denoising

log = logging.getLogger(__name__)

ENOUGH_SECONDS = 300
MIN_DEGREES_OF_FREEDOM = 10


def count_amount(runs: list[Run], options: Denoising) -> tuple[float, int]:
    """The seconds and the degrees of freedom that the runs leave, by their tables alone."""
    seconds, dof = 0.0, 0
    for run in runs:
        confounds = run.confounds
        n_regressors = confounds.n_regressors + (len(run.events.conditions) if run.events else 0)
        steady = confounds.keep[confounds.n_dummy :]
        seconds += run.tr * steady.sum()
        dof += degrees_of_freedom(steady, n_regressors, run.tr, options.bandpass)
    return seconds, dof


def require_enough(seconds: float, dof: int, runs: list[Path], options: Denoising) -> None:
    """Refuse too few seconds or degrees of freedom."""
    if seconds < options.min_time:
        raise refusal(
            f"only {seconds:.0f} s of data are left after censoring, "
            f"and {options.min_time:g} s are needed.",
            "Add runs, raise --fd-thresh, or accept a less reliable map with --min-time.",
            runs=runs,
        )
    if dof < MIN_DEGREES_OF_FREEDOM:
        raise refusal(
            f"denoising leaves {dof} degrees of freedom, and {MIN_DEGREES_OF_FREEDOM} are needed.",
            "Choose a --denoise strategy with fewer regressors, or widen --bandpass.",
            runs=runs,
        )


def check_amount(runs: list[Run], options: Denoising) -> None:
    """Refuse runs that leave too little, and log what they leave."""
    seconds, dof = count_amount(runs, options)
    require_enough(seconds, dof, [run.bold.path for run in runs], options)
    names = ", ".join(run.name for run in runs)
    if seconds < ENOUGH_SECONDS:
        text = "Only %.0f s of data are left in %s. Maps from under %d s are less reliable."
        log.warning(text, seconds, names, ENOUGH_SECONDS)
    log.info("%s: %.0f s and %d degrees of freedom are left.", names, seconds, dof)
