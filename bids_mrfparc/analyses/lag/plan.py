"""Decides which runs give a lag map: those of the networks, and each challenge."""

import logging
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bids_mrfparc.dataset.challenge import find_blocks, is_challenge
from bids_mrfparc.dataset.index import Index
from bids_mrfparc.dataset.physio import Trace, find_trace
from bids_mrfparc.dataset.runs import Run
from bids_mrfparc.derivatives.records import Names
from bids_mrfparc.errors import InputError
from bids_mrfparc.notes import Note, collect_notes
from bids_mrfparc.session.jobs import Job, describe_run
from bids_mrfparc.session.participant import Planning
from bids_mrfparc.session.plan import Session, finest, source_entities
from bids_mrfparc.session.rest import resting_runs
from bids_mrfparc.spaces.domain import Domain

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Challenge:
    """When CO2 rose in one run: by its trace, or else by its events."""

    run: Run
    trace: Trace | None
    blocks: np.ndarray | None  # (n, 2) starts and ends in seconds


@dataclass(frozen=True)
class LagJob(Job):
    """The runs that give one lag map. They have a challenge each, or none."""

    session: Session
    runs: list[Run]
    challenges: list[Challenge]
    domain: Domain

    def describe(self) -> Iterator[str]:
        for challenge in self.challenges:
            yield from describe_run("challenge", challenge.run)
            yield f"  CO2 trace:  {challenge.trace.file if challenge.trace else 'none'}"
        if not self.challenges:
            for run in self.runs:
                yield from describe_run("run", run)
        yield from self.anatomy.describe()


def plan_lag(planning: Planning) -> list[LagJob]:
    resting, jobs = resting_runs(planning), []
    for session in planning.sessions():
        with collect_notes() as notes:
            groups, refused = _challenges(planning, session)
        for group in groups:
            runs = [challenge.run for challenge in group]
            jobs.append(_job(planning, session, runs, group, [*session.notes, *notes]))
        for note in notes:
            log.log(note.level, "%s", note.text)
        taken = refused | {challenge.run.name for group in groups for challenge in group}
        for rest in resting:
            # A challenge that stands in for rest has its map already.
            if rest.session is session and not taken & {run.name for run in rest.runs}:
                jobs.append(_job(planning, session, rest.runs, [], rest.notes))
    return jobs


def _job(
    planning: Planning,
    session: Session,
    runs: list[Run],
    challenges: list[Challenge],
    notes: list[Note],
) -> LagJob:
    reference, domain = finest(runs)
    source = source_entities(runs, planning.settings.selection.per_run)
    names = Names(source, {}, reference.bold.pick("res", "den"))
    return LagJob(names, session.anatomy, notes, session, runs, challenges, domain)


def _challenges(planning: Planning, session: Session) -> tuple[list[list[Challenge]], set[str]]:
    """The challenges that are joined, and the names of the runs that were refused.

    A bad trace costs only its own run's map.
    """
    by_task, refused = defaultdict(list), set()
    for run in filter(is_challenge, session.runs):
        try:
            if challenge := _open_challenge(run, planning.index):
                by_task[run.task].append(challenge)
        except InputError as error:
            planning.minor_faults.append(str(error))
            refused.add(run.name)
    if planning.settings.selection.per_run:
        return [[challenge] for group in by_task.values() for challenge in group], refused
    return [_in_one_unit(group) for group in by_task.values()], refused


def _open_challenge(run: Run, index: Index) -> Challenge | None:
    times = run.times[run.confounds.n_dummy :]
    if trace := find_trace(index, run.bold, times[0], times[-1]):
        return Challenge(run, trace, None)
    if run.events_fault:
        raise InputError(run.events_fault)
    blocks = None
    if run.events_file:
        blocks = find_blocks(run.events_file, run.task, True, run.tr * run.image.n_volumes)
    if blocks is None:
        text = (
            "%s gives no reactivity to CO2: it has no CO2 trace, "
            "and no events that name the breath-holds or the gas."
        )
        log.warning(text, run.name)
        return None
    return Challenge(run, None, blocks)


def _in_one_unit(challenges: list[Challenge]) -> list[Challenge]:
    """Percent for each mmHg cannot be joined with plain percent."""
    traced = [challenge for challenge in challenges if challenge.trace]
    if not traced:
        return challenges
    for challenge in challenges:
        if not challenge.trace:
            text = "%s is not in the reactivity map: unlike its task's others, it has no CO2 trace."
            log.warning(text, challenge.run.name)
    return traced
