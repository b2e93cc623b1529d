"""What the BOLD analyses of one session share: its runs, its tasks and its anatomy."""

import logging
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from bids_mrfparc.dataset.conditions import Condition, read_conditions
from bids_mrfparc.dataset.index import Index
from bids_mrfparc.dataset.runs import Run, find_runs, is_rest, open_run
from bids_mrfparc.errors import refusal
from bids_mrfparc.formats.names import Entities, File
from bids_mrfparc.formats.surfaces import MESHES
from bids_mrfparc.notes import Note, collect_notes
from bids_mrfparc.settings import Settings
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

from .anatomy import SessionAnatomy, open_anatomy

log = logging.getLogger(__name__)

HIGH_MEAN_FD = 0.25
HIGH_CENSORED = 0.2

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
    skipped = [note.text for note in notes if note.text.startswith("Skipped")]
    if files and not sessions and skipped:
        raise refusal(
            "no run is left to analyse.",
            "Raise --fd-thresh, or lower --dummy-scans, if the runs are still worth using.",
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
            runs.append(open_run(file, index, settings.denoising))
    runs = [run for run in runs if _worth_using(run)]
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
    return min(
        ((run, domain_of(run.image)) for run in runs), key=lambda pair: round(pair[1].voxel_ml, 6)
    )


def source_entities(runs: list[Run], per_run: bool) -> Entities:
    """What the names of these runs' results start with."""
    first = runs[0].bold
    source = first.acquisition
    if not per_run:
        source = first.pick("sub", "ses")
        tasks = sorted({run.task for run in runs})
        # File names must stay under the 255 bytes that file systems allow.
        source["task"] = (
            "+".join(tasks) if len("+".join(tasks)) <= 60 else f"{tasks[0]}+{len(tasks) - 1}more"
        )
    return source | first.pick("space")


def _worth_using(run: Run) -> bool:
    keep, fd = run.confounds.keep[run.confounds.n_dummy :], run.confounds.fd
    if len(keep) < 3 or keep.mean() < 0.5:
        dropped, total = (~run.confounds.keep).sum(), len(run.confounds.keep)
        log.warning(
            "Skipped %s: %d of its %d volumes are censored or dummy scans.",
            run.name,
            dropped,
            total,
        )
        return False
    if fd is not None and (
        (mean := fd[run.confounds.n_dummy :].mean()) > HIGH_MEAN_FD
        or 1 - keep.mean() > HIGH_CENSORED
    ):
        text = "High motion in %s: the head moved %.2f mm a volume on average, and %.0f%% of volumes were censored."
        log.warning(text, run.name, mean, 100 * (1 - keep.mean()))
    return True


def _tasks(runs: list[Run], settings: Settings) -> list[tuple[Run, list[Condition]]]:
    tasks = []
    for run in runs:
        if run.events is None:
            if not is_rest(run.bold) and not run.events_fault:
                log.warning(
                    "%s has no events table, so it gives no task map and no concordance.", run.name
                )
            continue
        conditions = read_conditions(run.events.conditions, run.task, settings.task_networks)
        readings = "; ".join(f"{condition.trial_type!r} as {condition}" for condition in conditions)
        log.log(
            logging.INFO if readings else logging.WARNING,
            "%s: read %s.",
            run.name,
            readings or "no events",
        )
        tasks.append((run, conditions))
    seen = {
        name.lower()
        for run, conditions in tasks
        for name in [run.task, *(c.trial_type for c in conditions)]
    }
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
