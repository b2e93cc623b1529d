"""Decides which runs and conditions give combo maps."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace

from bids_mrfparc.dataset.conditions import Condition
from bids_mrfparc.dataset.confounds import read_confounds
from bids_mrfparc.dataset.index import Index
from bids_mrfparc.dataset.runs import Run
from bids_mrfparc.derivatives.records import Names
from bids_mrfparc.errors import InputError, refusal
from bids_mrfparc.notes import collect_notes
from bids_mrfparc.session.amount import MIN_DEGREES_OF_FREEDOM, count_amount
from bids_mrfparc.session.jobs import Job, describe_run
from bids_mrfparc.session.participant import Planning
from bids_mrfparc.session.plan import Session, finest, source_entities
from bids_mrfparc.session.rest import spontaneous_runs
from bids_mrfparc.settings import Denoising
from bids_mrfparc.spaces.domain import Domain
from bids_mrfparc.spaces.templates import BUNDLED, BUNDLED_SPACE, TemplateMapping, find_mapping

from .contrasts import Contrast
from .electrode_spaces import in_template
from .electrodes import Electrodes, find_electrodes
from .options import ComboOptions

log = logging.getLogger(__name__)

BAND_HZ = 0.01, 0.08


@dataclass(frozen=True)
class ComboJob(Job):
    """The runs and conditions that give one set of combo maps."""

    session: Session
    contrasts: list[Contrast]
    tasks: list[tuple[Run, list[Condition]]]  # those that give task maps
    spontaneous: list[Run]  # These task runs, and `rest`, have this analysis's own confounds.
    rest: list[Run]
    denoising: Denoising
    domain: Domain
    seed_mapping: TemplateMapping
    electrodes: Electrodes | None

    @property
    def whole_brain_runs(self) -> list[Run]:
        return [*(run for run, _ in self.tasks), *self.spontaneous, *self.rest]

    def describe(self) -> Iterator[str]:
        yield f"conditions:   {', '.join(contrast.condition.name for contrast in self.contrasts)}"
        for run in self.spontaneous or [run for run, _ in self.tasks]:
            yield from describe_run("task run", run)
        for run in self.rest:
            yield from describe_run("resting run", run)
        yield from self.anatomy.describe()
        yield f"electrodes:   {self.electrodes.file if self.electrodes else 'none'}"


def plan_combo(planning: Planning) -> list[ComboJob]:
    """One job for each session with a mapped condition, or with --per-run for each such run."""
    sessions, jobs = planning.sessions(), []
    for session in sessions:
        if planning.settings.selection.per_run:
            jobs += [_plan_job(planning, session, [task]) for task in session.mapped]
        elif session.mapped:
            jobs.append(_plan_job(planning, session, session.mapped))
    if sessions and not jobs and "combo" in planning.settings.analyses:
        if faults := [fault for session in sessions for fault in session.events_faults]:
            raise InputError(faults[0])
        raise refusal(
            "there is nothing for combo mapping: "
            "no task run has events of a hand, tongue or foot condition.",
            "Add the events table, or name another condition with --task-networks.",
            runs=[run.bold for session in sessions for run in session.runs],
        )
    return jobs


def _plan_job(
    planning: Planning, session: Session, tasks: list[tuple[Run, list[Condition]]]
) -> ComboJob:
    settings, per_run = planning.settings, planning.settings.selection.per_run
    options: ComboOptions = settings.options["combo"]
    strategy = "9p" if options.global_signal else "8p"
    denoising = replace(settings.denoising, strategy=strategy, bandpass=BAND_HZ)
    runs = [run for run, _ in (tasks if per_run else session.tasks)]
    conditions = {c.name: c for _, found in tasks for c in found if c.is_mapped}
    contrasts = [Contrast.of(conditions[name], planning.atlas) for name in sorted(conditions)]
    spontaneous, rest = [], []
    with collect_notes() as notes:
        if any(contrast.target for contrast in contrasts):
            spontaneous = _enough(runs, planning.index, denoising)
            rest = _enough(session.rest, planning.index, denoising)
        mapping = find_mapping(BUNDLED_SPACE, session.anatomy.space, "atlas of seeds", BUNDLED)
        electrodes = _electrodes(planning, session, runs[0], options)
    # The domain of the networks, so that both analyses share one reading of each run.
    _, domain = finest(runs if per_run and not session.rest else spontaneous_runs(session))
    return ComboJob(
        names=Names(source_entities(runs, per_run), {}, {}),
        anatomy=session.anatomy,
        notes=session.notes + notes,
        session=session,
        contrasts=contrasts,
        tasks=tasks,
        spontaneous=spontaneous,
        rest=rest,
        denoising=denoising,
        domain=domain,
        seed_mapping=mapping,
        electrodes=electrodes,
    )


def _electrodes(
    planning: Planning, session: Session, run: Run, options: ComboOptions
) -> Electrodes | None:
    """A bad table costs only the comparison with stimulation."""
    index, conditions = planning.index, list(planning.settings.task_networks)
    try:
        found = find_electrodes(index, run.bold, options.ecs_column, conditions)
        return in_template(found, index, run.bold, session.anatomy.space) if found else None
    except InputError as error:
        planning.minor_faults.append(str(error))
        log.warning("The maps were not compared with stimulation, because %s", error)
        return None


def _enough(runs: list[Run], index: Index, options: Denoising) -> list[Run]:
    """The runs with the confounds of `options`, or none if they leave too little to correlate."""
    runs = [_with_confounds(run, index, options) for run in runs]
    seconds, dof = count_amount(runs, options)
    if runs and (seconds < options.min_time or dof < MIN_DEGREES_OF_FREEDOM):
        text = "%s: %.0f s and %d degrees of freedom are too little for a spontaneous map."
        log.warning(text, ", ".join(run.name for run in runs), seconds, dof)
        return []
    # A run of which denoising leaves nothing would only dilute the others.
    return [run for run in runs if count_amount([run], options)[1] > 0]


def _with_confounds(run: Run, index: Index, options: Denoising) -> Run:
    table, n_volumes = run.confounds_file, run.image.n_volumes
    return replace(run, confounds=read_confounds(table, index.files, run.bold, n_volumes, options))
