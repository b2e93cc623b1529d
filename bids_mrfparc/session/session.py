"""What the BOLD analyses of one visit share: its runs, its lesion and its anatomy."""

import logging
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from pathlib import Path

from bids_mrfparc.dataset.conditions import Condition, read_conditions
from bids_mrfparc.dataset.index import Index
from bids_mrfparc.dataset.lesions import Lesion, find_lesion
from bids_mrfparc.dataset.runs import Run, is_rest, on_surface, open_run
from bids_mrfparc.errors import refusal
from bids_mrfparc.formats.names import NIFTI, Entities, File
from bids_mrfparc.settings import Settings
from bids_mrfparc.spaces.atlas import Atlas
from bids_mrfparc.spaces.domain import Domain, domain_of
from bids_mrfparc.spaces.mesh import Mesh
from bids_mrfparc.spaces.placement import check_mesh
from bids_mrfparc.spaces.templates import BUNDLED_SPACE, TemplateMapping, fetched, find_mapping
from bids_mrfparc.spaces.transforms import check_transform

from .native_plan import Native, plan_native

log = logging.getLogger(__name__)

HIGH_MEAN_FD = 0.25
HIGH_CENSORED = 0.2

# Notes an InputError and goes on, so that a dry run can list them all.
Checking = Callable[[], AbstractContextManager[None]]


@dataclass(frozen=True)
class Session:
    runs: list[Run]
    space: str  # The template of the coordinates. For surface runs, the one that the mesh lies in.
    atlas_mapping: TemplateMapping
    lesion: Lesion | None
    lesion_mapping: TemplateMapping | None
    tasks: list[tuple[Run, list[Condition]]]
    tissue_maps: tuple[Path, ...]
    t1w: File | None
    native: Native | None

    @property
    def rest(self) -> list[Run]:
        return [run for run in self.runs if is_rest(run.bold)]

    @property
    def mapped(self) -> list[tuple[Run, list[Condition]]]:
        """The task runs with a motor condition, or one that --task-networks names."""
        return [
            (run, conditions)
            for run, conditions in self.tasks
            if any(c.is_mapped for c in conditions)
        ]

    @property
    def lesion_transforms(self) -> list[Path]:
        own = [file.path for file in self.lesion.transforms] if self.lesion else []
        return own + (
            [self.lesion_mapping.transform]
            if self.lesion_mapping and self.lesion_mapping.transform
            else []
        )


def open_session(
    index: Index, files: list[File], settings: Settings, atlas: Atlas, checking: Checking
) -> Session | None:
    """None if no run can be used."""
    runs = []
    for file in files:
        with checking():
            runs.append(open_run(file, index, settings.denoising))
    runs = [run for run in runs if _worth_using(run)]

    space = BUNDLED_SPACE if on_surface(files[0]) else files[0].entities["space"]
    like = replace(files[0], entities=files[0].entities | {"space": space})
    lesion, lesion_mapping = None, None
    with checking():
        if lesion := find_lesion(index, like, settings.lesion):
            for transform in lesion.transforms:
                check_transform(transform.path)
            lesion_mapping = find_mapping(lesion.space, space, "lesion mask", lesion.file.path)
    if not runs:
        return None
    if isinstance(mesh := finest(runs)[1], Mesh):
        if any(domain_of(run.image).shape != mesh.shape for run in runs):
            fix = "Choose one density with --bids-filter-file."
            raise refusal(
                "the runs of a session are on different meshes.",
                fix,
                runs=[run.bold for run in runs],
            )
        check_mesh(atlas, mesh)
    return Session(
        runs,
        space,
        find_mapping(atlas.space or space, space, "atlas", atlas.path),
        lesion,
        lesion_mapping,
        _tasks(runs, settings),
        _tissue_maps(index, like),
        _in_space(index, like, "T1w", desc="preproc"),
        None if on_surface(files[0]) else plan_native(index, like, lesion, settings.lesion.labels),
    )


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


def _in_space(index: Index, bold: File, suffix: str, **entities: str) -> File | None:
    """An anatomical derivative in the run's space, at any resolution."""
    files = [
        file
        for file in index.select(suffix, NIFTI, space=bold.get("space"), **entities)
        if file.root == bold.root
    ]
    files = [file for file in files if file.get("ses") == bold.get("ses")] or [
        f for f in files if not f.get("ses")
    ]
    return next((file for file in files if file.path.is_file()), None)


def _tissue_maps(index: Index, bold: File) -> tuple[Path, ...]:
    """White matter and CSF: the participant's own maps, else TemplateFlow's, else none."""
    own = [_in_space(index, bold, "probseg", label=label) for label in ("WM", "CSF")]
    if all(own):
        return tuple(file.path for file in own if file)
    maps = [fetched(bold.entities["space"], "probseg", label=label) for label in ("WM", "CSF")]
    return tuple(found[0] for found in maps) if all(maps) else ()
