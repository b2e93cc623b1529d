"""Decides which runs give a set of networks."""

import logging
from dataclasses import dataclass
from pathlib import Path

from bids_mrfparc.dataset.runs import Run, is_rest
from bids_mrfparc.derivatives.records import Names
from bids_mrfparc.errors import InputError, refusal
from bids_mrfparc.methods.denoise import degrees_of_freedom
from bids_mrfparc.notes import Note, collect_notes
from bids_mrfparc.session.session import Checking, Session, finest, source_entities
from bids_mrfparc.settings import Denoising, Settings
from bids_mrfparc.spaces.atlas import Atlas
from bids_mrfparc.spaces.domain import Domain

log = logging.getLogger(__name__)

ENOUGH_SECONDS = 300
MIN_DEGREES_OF_FREEDOM = 10


@dataclass(frozen=True)
class NetworksJob:
    """The runs that give one set of networks."""

    names: Names
    runs: list[Run]
    domain: Domain
    session: Session
    notes: list[Note]

    @property
    def stands_in(self) -> bool:
        return not is_rest(self.runs[0].bold)


def plan_networks(
    session: Session, settings: Settings, atlas: Atlas, checking: Checking, notes: list[Note]
) -> list[NetworksJob]:
    """`notes` are those of the session."""
    with collect_notes() as shared:
        sources = session.rest or _stand_ins(session.runs)
    jobs = []
    for group in [[run] for run in sources] if settings.selection.per_run else [sources]:
        with collect_notes() as own, checking():
            for run in group:
                if run.events_fault:  # Its response cannot be regressed out.
                    raise InputError(run.events_fault)
            _check_amount(group, settings.denoising)
        reference, domain = finest(group)
        names = Names(
            source_entities(group, settings.selection.per_run),
            atlas.entities,
            reference.bold.pick("res", "den"),
        )
        jobs.append(NetworksJob(names, group, domain, session, [*notes, *shared, *own]))
    return jobs


def count_degrees_of_freedom(run: Run, options: Denoising) -> int:
    n_regressors = run.confounds.n_regressors + (len(run.events.conditions) if run.events else 0)
    return degrees_of_freedom(
        run.confounds.keep[run.confounds.n_dummy :], n_regressors, run.tr, options.bandpass
    )


def require_enough(seconds: float, dof: int, runs: list[Path], options: Denoising) -> None:
    if seconds < options.min_time:
        cause = f"only {seconds:.0f} s of data are left after censoring, and {options.min_time:g} s are needed."
        raise refusal(
            cause,
            "Add runs, raise --fd-thresh, or accept a less reliable map with --min-time.",
            runs=runs,
        )
    if dof < MIN_DEGREES_OF_FREEDOM:
        cause = (
            f"denoising leaves {dof} degrees of freedom, and {MIN_DEGREES_OF_FREEDOM} are needed."
        )
        raise refusal(
            cause,
            "Choose a --denoise strategy with fewer regressors, or widen --bandpass.",
            runs=runs,
        )


def _stand_ins(runs: list[Run]) -> list[Run]:
    log.warning(
        "There is no usable resting run, so task runs stand in, with the modelled response regressed out."
    )
    for run in runs:
        if not (run.events and run.events.conditions):
            log.warning(
                "%s has no events, so its task response could not be regressed out.", run.name
            )
    return runs


def _check_amount(runs: list[Run], options: Denoising) -> None:
    seconds = sum(run.tr * run.confounds.keep.sum() for run in runs)
    dof = sum(count_degrees_of_freedom(run, options) for run in runs)
    require_enough(seconds, dof, [run.bold.path for run in runs], options)
    if seconds < ENOUGH_SECONDS:
        text = "Only %.0f s of data are left in %s. Maps from under %d s are less reliable."
        log.warning(text, seconds, ", ".join(run.name for run in runs), ENOUGH_SECONDS)
    log.info(
        "%s: %.0f s and %d degrees of freedom are left.",
        ", ".join(run.name for run in runs),
        seconds,
        dof,
    )
