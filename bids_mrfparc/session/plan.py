"""What the BOLD analyses of one session share: its runs, its tasks and its anatomy."""

import logging
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from bids_mrfparc.dataset.challenge import is_challenge
from bids_mrfparc.dataset.conditions import Condition, read_conditions
from bids_mrfparc.dataset.events import spelling_key
from bids_mrfparc.dataset.index import Index
from bids_mrfparc.dataset.runs import Run, is_rest, open_run
from bids_mrfparc.dataset.series import find_runs
from bids_mrfparc.dataset.timing import UnusableRun
from bids_mrfparc.errors import refusal
from bids_mrfparc.formats.names import Entities, File, join_entities
from bids_mrfparc.formats.surfaces import MESHES
from bids_mrfparc.notes import Note, collect_notes, warnings_in
from bids_mrfparc.settings import Denoising, Settings
from bids_mrfparc.spaces.atlas import Atlas
from bids_mrfparc.spaces.domain import Domain, domain_of
from bids_mrfparc.spaces.mesh import Mesh
from bids_mrfparc.spaces.placement import check_mesh
from bids_mrfparc.spaces.templates import (
    BUNDLED_SPACE,
    TemplateMapping,
    fetched,
    find_mapping,
    reachable,
)

from .amount import count_amount
from .anatomy import SessionAnatomy, open_anatomy
from .likeness import warn_of_copies

log = logging.getLogger(__name__)

HIGH_MEAN_FD = 0.25
HIGH_CENSORED = 0.2
# A longer task run may give a task map, even if it is too short for correlations.
_SHORT_TASK_SECONDS = 120
# File names must stay under the 255 bytes that file systems allow.
_LONGEST_TASK_LABEL = 60

# Notes an InputError and goes on, so that a dry run can list them all.
Checking = Callable[[], AbstractContextManager[None]]


@dataclass(frozen=True)
class Session:
    """One visit's usable BOLD runs, all in one space."""

    runs: list[Run]
    tasks: list[tuple[Run, list[Condition]]]
    anatomy: SessionAnatomy
    atlas_mapping: TemplateMapping
    tissue_maps: tuple[Path, ...]  # white matter and CSF, or none
    notes: list[Note]  # for every result of the session

    @property
    def rest(self) -> list[Run]:
        return [run for run in self.runs if is_rest(run.bold)]

    @property
    def events_faults(self) -> list[str]:
        return [run.events_fault for run in self.runs if run.events_fault]

    @property
    def mapped(self) -> list[tuple[Run, list[Condition]]]:
        """The task runs with a motor condition, or one that --task-networks names."""
        return [
            (run, conditions)
            for run, conditions in self.tasks
            if any(c.is_mapped for c in conditions)
        ]


def open_sessions(
    index: Index, settings: Settings, atlas: Atlas, checking: Checking
) -> list[Session]:
    """The selected sessions that have a usable run, from names, headers and tables alone."""
    with collect_notes() as shared:
        files = find_runs(index, settings.selection, partial(_supported, atlas))
    sessions, notes = [], list(shared)
    for own_files in files.values():
        with collect_notes() as own, checking():
            if session := _open_session(index, own_files, settings, atlas, checking):
                sessions.append(replace(session, notes=[*shared, *own, *session.notes]))
        notes += own
    for note in notes:
        log.log(note.level, "%s", note.text)
    skipped = [text for text in warnings_in(notes) if text.startswith("Skipped")]
    if files and not sessions and skipped:
        raise refusal(
            "no run is left to analyse.",
            "Add a run. Censored ones can be kept by a higher --fd-thresh or lower --dummy-scans.",
            skipped=skipped,
        )
    return sessions


def _supported(atlas: Atlas, space: str) -> bool:
    own = atlas.space or BUNDLED_SPACE
    if space in MESHES.values():
        return reachable(own, BUNDLED_SPACE)
    return bool(space) and not atlas.n_vertices and reachable(own, space)


def _open_session(
    index: Index, files: list[File], settings: Settings, atlas: Atlas, checking: Checking
) -> Session | None:
    """None if no run can be used."""
    runs = []
    for file in files:
        with checking():
            try:
                runs.append(open_run(file, index, settings.denoising))
            except UnusableRun as reason:
                log.warning("Skipped %s: %s", join_entities(file.acquisition), reason)
    runs = _without_short([run for run in runs if _still_enough(run)], settings.denoising)
    warn_of_copies(runs)
    anatomy = open_anatomy(index, files[0], settings.lesion)
    if not runs:
        return None
    if isinstance(mesh := finest(runs)[1], Mesh):
        if any(domain_of(run.image).shape != mesh.shape for run in runs):
            raise refusal(
                "the runs of a session are on different meshes.",
                "Choose one density with --bids-filter-file.",
                runs=[run.bold for run in runs],
            )
        check_mesh(atlas, mesh)
    mapping = find_mapping(atlas.space or anatomy.space, anatomy.space, "atlas", atlas.path)
    notes = [
        Note(logging.WARNING, f"A task was left out, because {run.events_fault}")
        for run in runs
        if run.events_fault
    ]
    return Session(runs, _tasks(runs, settings), anatomy, mapping, _tissue_maps(anatomy), notes)


def finest(runs: list[Run]) -> tuple[Run, Domain]:
    """The first of the runs with the smallest voxels, and its grid or mesh."""
    run = min(runs, key=lambda run: round(domain_of(run.image).voxel_ml, 6))
    return run, domain_of(run.image)


def source_entities(runs: list[Run], per_run: bool) -> Entities:
    """What the names of these runs' results start with."""
    first = runs[0].bold
    source = first.acquisition
    if not per_run:
        source = first.pick("sub", "ses")
        tasks = sorted({run.task for run in runs})
        source["task"] = "+".join(tasks)
        if len(source["task"]) > _LONGEST_TASK_LABEL:
            source["task"] = f"{tasks[0]}+{len(tasks) - 1}more"
    return source | first.pick("space")


def _still_enough(run: Run) -> bool:
    """Whether the head kept still for most of the run. Warns of high motion."""
    confounds = run.confounds
    keep = confounds.keep[confounds.n_dummy :]
    if len(keep) < 3 or keep.mean() < 0.5:
        text = "Skipped %s: %d of its %d volumes are censored or dummy scans."
        log.warning(text, run.name, (~confounds.keep).sum(), len(confounds.keep))
        return False
    if confounds.fd is not None:
        mean_fd, censored = confounds.fd[confounds.n_dummy :].mean(), 1 - keep.mean()
        if mean_fd > HIGH_MEAN_FD or censored > HIGH_CENSORED:
            log.warning(
                "High motion in %s: the head moved %.2f mm a volume on average, "
                "and %.0f%% of volumes were censored.",
                run.name,
                mean_fd,
                100 * censored,
            )
    return True


def _without_short(runs: list[Run], options: Denoising) -> list[Run]:
    """Leave out the runs of which denoising would leave nothing, if there are better ones."""
    amounts = [count_amount([run], options) for run in runs]
    if not any(dof for _, dof in amounts):
        return runs
    kept = []
    for run, (seconds, dof) in zip(runs, amounts, strict=True):
        if dof == 0 and (is_rest(run.bold) or seconds < _SHORT_TASK_SECONDS):
            text = "Skipped %s: its %.0f s leave no degree of freedom after denoising."
            log.warning(text, run.name, seconds)
        else:
            kept.append(run)
    return kept


def _tasks(runs: list[Run], settings: Settings) -> list[tuple[Run, list[Condition]]]:
    tasks = []
    spelling: dict[str, str] = {}  # One run's Finger is another's finger.
    for run in runs:
        if is_challenge(run):
            continue
        if run.events is None:
            if not is_rest(run.bold) and not run.events_fault:
                log.warning(
                    "%s has no events table, so it gives no task map and no concordance.", run.name
                )
            continue
        conditions = read_conditions(run.events.conditions, run.task, settings.task_networks)
        names = [spelling.setdefault(spelling_key(c.name), c.name) for c in conditions]
        conditions = [replace(c, name=name) for c, name in zip(conditions, names, strict=True)]
        if conditions:
            readings = [f"{condition.trial_type!r} as {condition}" for condition in conditions]
            log.info("%s: read %s.", run.name, "; ".join(readings))
        else:
            log.warning("%s: read no events.", run.name)
        tasks.append((run, conditions))
    seen = {run.task.lower() for run, _ in tasks}
    seen |= {condition.trial_type.lower() for _, found in tasks for condition in found}
    for name in settings.task_networks:
        if name.lower() not in seen:
            log.warning("--task-networks names %r, which has no events in this session.", name)
    return tasks


def _tissue_maps(anatomy: SessionAnatomy) -> tuple[Path, ...]:
    """White matter and CSF: the participant's own maps, else TemplateFlow's, else none."""
    if own := anatomy.tissue_maps("WM", "CSF"):
        return tuple(file.path for file in own)
    maps = [fetched(anatomy.space, "probseg", label=label) for label in ("WM", "CSF")]
    return tuple(found[0] for found in maps) if all(maps) else ()
