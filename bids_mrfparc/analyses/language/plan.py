"""Decides which runs speak for language: resting runs, and runs of language tasks."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from bids_mrfparc.dataset.runs import Run, is_rest
from bids_mrfparc.derivatives.records import Names
from bids_mrfparc.errors import InputError, refusal
from bids_mrfparc.notes import Note, collect_notes
from bids_mrfparc.session.amount import check_amount
from bids_mrfparc.session.jobs import Job, describe_run
from bids_mrfparc.session.participant import Planning
from bids_mrfparc.session.plan import Session, finest, source_entities
from bids_mrfparc.session.rest import RestingRuns, resting_runs
from bids_mrfparc.spaces.domain import Domain
from bids_mrfparc.spaces.templates import BUNDLED_SPACE, TemplateMapping, find_mapping, reachable
from bids_mrfparc.wording import one_line

from .conditions import Contrast, is_language_task, read_contrasts
from .priors import NETWORKS

log = logging.getLogger(__name__)


class Task(NamedTuple):
    run: Run
    contrasts: list[Contrast]


@dataclass(frozen=True)
class LanguageJob(Job):
    """The runs that give one table of sides."""

    session: Session
    rest: list[Run]  # or the task runs that stand in
    tasks: list[Task]
    domain: Domain
    mapping: TemplateMapping  # of the priors
    shares_series: bool  # with the networks, whose atlas must then hold the whole cortex

    @property
    def runs(self) -> list[Run]:
        return list({run.name: run for run in [*self.rest, *(t.run for t in self.tasks)]}.values())

    @property
    def stands_in(self) -> bool:
        """Whether task runs stand in for rest."""
        return bool(self.rest) and not is_rest(self.rest[0].bold)

    @property
    def whole_brain_runs(self) -> list[Run]:
        return [task.run for task in self.tasks] if self.shares_series else self.runs

    def describe(self) -> Iterator[str]:
        yield f"from rest:    {', '.join(run.name for run in self.rest) or 'no run'}"
        for run, contrasts in self.tasks:
            yield from describe_run("task run", run)
            yield f"  read:       {'; '.join(map(str, contrasts))}"
        yield from self.anatomy.describe()


def plan_language(planning: Planning) -> list[LanguageJob]:
    sessions = [session for session in planning.sessions() if _in_reach(planning, session)]
    if not sessions:
        return []
    found = [_find_tasks(planning, session) for session in sessions]
    faults = list(planning.faults)
    resting = resting_runs(planning)
    if any(tasks for tasks, _ in found):
        planning.faults = faults  # Too little rest must not cost the tasks their result.
        resting = [_if_usable(rest, planning) for rest in resting]

    jobs = []
    for session, (tasks, notes) in zip(sessions, found, strict=True):
        own = [rest for rest in resting if rest.session is session]
        if planning.settings.selection.per_run:
            for run in session.runs:
                rest = [entry for entry in own if run.name in (r.name for r in entry.runs)]
                task = [task for task in tasks if task.run.name == run.name]
                jobs.append(_plan_job(planning, session, rest, task, notes))
        else:
            jobs.append(_plan_job(planning, session, own, tasks, notes))
    return [job for job in jobs if job]


def _in_reach(planning: Planning, session: Session) -> bool:
    """A user's atlas can lie in a template that the priors cannot be brought to."""
    space = session.anatomy.space
    if reachable(BUNDLED_SPACE, space):
        return True
    if "language" in planning.settings.analyses:
        raise refusal(
            f"the language priors are in {BUNDLED_SPACE}, with no transform to {space}.",
            "Preprocess the runs into an MNI152 template.",
            runs=[run.bold for run in session.runs],
        )
    log.info("Language was not mapped, because its priors cannot be brought to %s.", space)
    return False


def _find_tasks(planning: Planning, session: Session) -> tuple[list[Task], list[Note]]:
    chosen, tasks, seen = planning.settings.options["language"].conditions, [], set()
    with collect_notes() as notes:
        for run in session.runs:
            if is_rest(run.bold):
                continue
            trial_types = run.events.conditions if run.events else []
            seen |= {name.lower() for name in [run.task, *trial_types]}
            if contrasts := read_contrasts(trial_types, run.task, chosen):
                log.info("%s: read %s.", run.name, "; ".join(map(str, contrasts)))
                tasks.append(Task(run, contrasts))
            elif is_language_task(run.task):
                _warn_unread(run.name, trial_types)
        for name in sorted(
            {*chosen, *(c for controls in chosen.values() for c in controls)} - seen
        ):
            log.warning(
                "--language-conditions names %r, which has no events in this session.", name
            )
    return tasks, notes


def _warn_unread(run: str, trial_types: list[str]) -> None:
    if trial_types:
        text = "%s looks like a language task, but it is not clear which of %s is language. %s"
        log.warning(text, run, ", ".join(map(repr, trial_types)), "Use --language-conditions.")
    else:
        log.warning("%s looks like a language task, but gives no map without its events.", run)


def _if_usable(rest: RestingRuns, planning: Planning) -> RestingRuns:
    """`rest`, or else an entry with no runs and a warning."""
    try:
        for run in rest.runs:
            if run.events_fault:
                raise InputError(run.events_fault)
        with collect_notes():
            check_amount(rest.runs, planning.settings.denoising)
    except InputError as error:
        text = f"Language was not mapped from rest, because {one_line(error)}"
        return replace(rest, runs=[], notes=[Note(logging.WARNING, text)])
    return rest


def _plan_job(
    planning: Planning,
    session: Session,
    resting: list[RestingRuns],
    tasks: list[Task],
    notes: list[Note],
) -> LanguageJob | None:
    rest = [run for entry in resting for run in entry.runs]
    runs, per_run = [*rest, *(task.run for task in tasks)], planning.settings.selection.per_run
    if not runs:
        return None
    with collect_notes() as own:
        mapping = session.atlas_mapping
        if mapping.source != BUNDLED_SPACE:
            mapping = find_mapping(BUNDLED_SPACE, session.anatomy.space, "language prior", NETWORKS)
    rest_notes = [note for entry in resting for note in entry.notes]
    # The domain of the networks, so that both analyses share one reading of each run.
    _, domain = finest(rest or runs)
    return LanguageJob(
        names=Names(source_entities(runs, per_run), {}, {}),
        anatomy=session.anatomy,
        notes=[*session.notes, *rest_notes, *notes, *own],
        session=session,
        rest=rest,
        tasks=tasks,
        domain=domain,
        mapping=mapping,
        shares_series=planning.atlas.whole_cortex,
    )
