"""Chooses the runs whose spontaneous signal is mapped: the resting ones, or else the task runs."""

import logging
from dataclasses import dataclass

from bids_mrfparc.dataset.challenge import is_challenge
from bids_mrfparc.dataset.runs import Run
from bids_mrfparc.errors import InputError
from bids_mrfparc.notes import Note, collect_notes

from .amount import check_amount
from .participant import Planning
from .plan import Session

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class RestingRuns:
    """Runs that are joined into one map."""

    session: Session
    runs: list[Run]
    notes: list[Note]  # the session's, and their own


def resting_runs(planning: Planning) -> list[RestingRuns]:
    """One entry for each session, or with --per-run for each run. Too little data is a fault."""
    settings, found = planning.settings, []
    for session in planning.sessions():
        with collect_notes() as shared:
            runs = spontaneous_runs(session)
            if not session.rest:
                _warn_of_stand_ins(runs)
        for joined in [[run] for run in runs] if settings.selection.per_run else [runs]:
            with collect_notes() as own, planning.checking():
                for run in joined:
                    if run.events_fault:  # Its response cannot be regressed out.
                        raise InputError(run.events_fault)
                check_amount(joined, settings.denoising)
            found.append(RestingRuns(session, joined, [*session.notes, *shared, *own]))
    return found


def spontaneous_runs(session: Session) -> list[Run]:
    """The resting runs, or else the task runs. A breath-hold or gas run is the last resort."""
    return session.rest or [run for run in session.runs if not is_challenge(run)] or session.runs


def _warn_of_stand_ins(runs: list[Run]) -> None:
    log.warning(
        "There is no usable resting run, so task runs stand in, "
        "with the modelled response regressed out."
    )
    for run in runs:
        if not (run.events and run.events.conditions):
            text = "%s has no events, so its task response could not be regressed out."
            log.warning(text, run.name)
