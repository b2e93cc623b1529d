"""Decides which runs and conditions give combo maps."""

import logging
from dataclasses import dataclass, replace

from bids_mrfparc.analyses.networks.plan import MIN_DEGREES_OF_FREEDOM, count_degrees_of_freedom
from bids_mrfparc.dataset.conditions import Condition
from bids_mrfparc.dataset.confounds import read_confounds
from bids_mrfparc.dataset.index import Index
from bids_mrfparc.dataset.runs import Run
from bids_mrfparc.derivatives.records import Names
from bids_mrfparc.errors import InputError
from bids_mrfparc.notes import Note, collect_notes
from bids_mrfparc.session.session import Session, finest, source_entities
from bids_mrfparc.settings import Denoising, Settings
from bids_mrfparc.spaces.atlas import Atlas
from bids_mrfparc.spaces.domain import Domain
from bids_mrfparc.spaces.templates import BUNDLED, BUNDLED_SPACE, TemplateMapping, find_mapping

from .electrode_spaces import in_template
from .electrodes import Electrodes, find_electrodes

log = logging.getLogger(__name__)

BAND = 0.01, 0.08
# "hand", "tongue", or the atlas's labels that --task-networks gives.
Target = str | tuple[int, ...]


@dataclass(frozen=True)
class Contrast:
    condition: Condition
    target: Target | None  # None for the foot, which gets only a task map.

    @property
    def hemisphere(self) -> str | None:
        """The one that a one-sided movement should activate."""
        return {"left": "right", "right": "left"}.get(self.condition.side or "")


@dataclass(frozen=True)
class ComboJob:
    names: Names
    contrasts: list[Contrast]
    tasks: list[tuple[Run, list[Condition]]]  # those that give task maps
    spontaneous: list[
        Run
    ]  # The task runs and the resting runs, with this analysis's own confounds.
    rest: list[Run]
    options: Denoising
    domain: Domain
    seed_mapping: TemplateMapping
    electrodes: Electrodes | None
    electrodes_fault: str | None
    session: Session
    notes: list[Note]


def plan_combo(
    session: Session, index: Index, settings: Settings, atlas: Atlas, notes: list[Note]
) -> list[ComboJob]:
    """`notes` are those of the session."""
    options = replace(
        settings.denoising, strategy="9p" if settings.combo.global_signal else "8p", bandpass=BAND
    )
    per_run = settings.selection.per_run
    # The domain of the networks, so that both analyses share one reading of each run.
    domain = finest(session.rest or session.runs)[1]
    jobs = []
    for tasks in (
        [[task] for task in session.mapped] if per_run else [session.mapped] * bool(session.mapped)
    ):
        runs = [run for run, _ in (tasks if per_run else session.tasks)]
        conditions = {c.name: c for _, found in tasks for c in found if c.is_mapped}
        contrasts = [
            Contrast(conditions[name], _target(conditions[name], atlas))
            for name in sorted(conditions)
        ]
        with collect_notes() as own:
            seeded = any(contrast.target for contrast in contrasts)
            spontaneous, rest = (
                _enough(group * seeded, index, options) for group in (runs, session.rest)
            )
            mapping = find_mapping(BUNDLED_SPACE, session.space, "atlas of seeds", BUNDLED)
            electrodes, fault = None, None
            try:
                found = find_electrodes(
                    index, runs[0].bold, settings.combo.ecs_column, list(settings.task_networks)
                )
                electrodes = found and in_template(found, index, session.space)
            except InputError as error:
                fault = str(error)
                log.warning("The maps were not compared with stimulation, because %s", fault)
        names = Names(source_entities(runs, per_run), {}, {})
        domain = finest(runs)[1] if per_run and not session.rest else domain
        jobs.append(
            ComboJob(
                names,
                contrasts,
                tasks,
                spontaneous,
                rest,
                options,
                domain,
                mapping,
                electrodes,
                fault,
                session,
                notes + own,
            )
        )
    return jobs


def _target(condition: Condition, atlas: Atlas) -> Target | None:
    if (
        condition.part == "foot"
    ):  # It shares its network with the hand, whose area a failed task would then show.
        return None
    return tuple(sorted({atlas.find(label) for label in condition.networks})) or condition.part


def _enough(runs: list[Run], index: Index, options: Denoising) -> list[Run]:
    """The runs with the confounds of `options`, or none if they leave too little to correlate."""
    runs = [
        replace(
            run,
            confounds=read_confounds(
                run.confounds_file, index.files, run.bold, run.image.n_volumes, options
            ),
        )
        for run in runs
    ]
    seconds = sum(run.tr * run.confounds.keep.sum() for run in runs)
    dof = sum(count_degrees_of_freedom(run, options) for run in runs)
    if runs and (seconds < options.min_time or dof < MIN_DEGREES_OF_FREEDOM):
        text = (
            "%s: %.0f s and %d degrees of freedom are too little for a map of spontaneous signal."
        )
        log.warning(text, ", ".join(run.name for run in runs), seconds, dof)
        return []
    return runs
