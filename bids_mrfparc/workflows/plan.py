"""Decides what to do for a participant, from names, headers and tables alone."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from ..dataset.conditions import Condition, read_conditions
from ..dataset.index import Dataset, Index
from ..dataset.lesions import Lesion, find_lesion
from ..dataset.names import NIFTI, File
from ..dataset.runs import Run, find_runs, is_rest, open_run
from ..derivatives.records import Names
from ..errors import InputError, refusal
from ..methods.denoise import degrees_of_freedom
from ..notes import Note, collect_notes
from ..settings import Denoising, Settings
from ..spaces.atlas import Atlas
from ..spaces.grid import Grid
from ..spaces.templates import BUNDLED_SPACE, Route, fetched, find_route, reachable
from ..spaces.transforms import check_transform

log = logging.getLogger(__name__)

ENOUGH_SECONDS = 300
MIN_DEGREES_OF_FREEDOM = 10
HIGH_MEAN_FD = 0.25
HIGH_CENSORED = 0.2


@dataclass(frozen=True)
class Session:
    """What the results of one visit share."""

    atlas_route: Route
    lesion: Lesion | None
    lesion_route: Route | None
    tasks: list[tuple[Run, list[Condition]]]
    tissue_maps: tuple[Path, ...]
    t1w: File | None

    @property
    def lesion_transforms(self) -> list[Path]:
        own = [file.path for file in self.lesion.transforms] if self.lesion else []
        return own + ([self.lesion_route.transform] if self.lesion_route and self.lesion_route.transform else [])


@dataclass(frozen=True)
class Unit:
    """The runs that give one set of networks."""

    names: Names
    runs: list[Run]
    grid: Grid
    session: Session
    notes: list[Note]

    @property
    def stands_in(self) -> bool:
        return not is_rest(self.runs[0].bold)


@dataclass
class Plan:
    participant: str
    units: list[Unit] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)

    @contextmanager
    def checking(self) -> Iterator[None]:
        """Note a fault and go on, so that a dry run can list them all."""
        try:
            yield
        except InputError as error:
            if str(error) not in self.faults:
                self.faults.append(str(error))


def plan_participant(datasets: list[Dataset], participant: str, settings: Settings, atlas: Atlas) -> Plan:
    """A plan with no units and no faults means that the selection leaves the participant out."""
    plan = Plan(participant)

    def supported(space: str) -> bool:
        return bool(space) and reachable(atlas.space or BUNDLED_SPACE, space)

    with collect_notes() as plan.notes, plan.checking():
        index = Index(datasets, participant)
        sessions = find_runs(index, settings.selection, supported)
        shared = list(plan.notes)
        for files in sessions.values():
            with collect_notes() as notes:
                plan.units += _plan_session(plan, index, files, settings, atlas, shared, notes)
            plan.notes += [note for note in notes if note not in plan.notes]
        if sessions and not plan.units and not plan.faults:
            raise refusal(
                "no run is left to analyse.",
                "Raise --fd-thresh, or lower --dummy-scans, if the runs are still worth using.",
                skipped=[note.text for note in plan.notes if note.text.startswith("Skipped")],
            )
    return plan


def count_degrees_of_freedom(run: Run, options: Denoising) -> int:
    n_regressors = run.confounds.n_regressors + (len(run.events.conditions) if run.events else 0)
    return degrees_of_freedom(run.confounds.keep[run.confounds.n_dummy :], n_regressors, run.tr, options.bandpass)


def require_enough(seconds: float, dof: int, runs: list[Path], options: Denoising) -> None:
    if seconds < options.min_time:
        cause = f"only {seconds:.0f} s of data are left after censoring, and {options.min_time:g} s are needed."
        raise refusal(cause, "Add runs, raise --fd-thresh, or accept a less reliable map with --min-time.", runs=runs)
    if dof < MIN_DEGREES_OF_FREEDOM:
        cause = f"denoising leaves {dof} degrees of freedom, and {MIN_DEGREES_OF_FREEDOM} are needed."
        raise refusal(cause, "Choose a --denoise strategy with fewer regressors, or widen --bandpass.", runs=runs)


def _plan_session(
    plan: Plan, index: Index, files: list[File], settings: Settings, atlas: Atlas, shared: list[Note], notes: list[Note]
) -> list[Unit]:
    space = files[0].entities["space"]
    known_faults = len(plan.faults)
    runs = []
    for file in files:
        with plan.checking():
            runs.append(open_run(file, index, settings.denoising))
    whole = len(plan.faults) == known_faults
    runs = [run for run in runs if _worth_using(run)]

    lesion, lesion_route = None, None
    with plan.checking():
        if lesion := find_lesion(index, files[0], settings.lesion):
            for transform in lesion.transforms:
                check_transform(transform.path)
            lesion_route = find_route(lesion.space, space, "lesion mask", lesion.file.path)
    if not runs:
        return []

    sources = [run for run in runs if is_rest(run.bold)] or _stand_ins(runs)
    session = Session(
        find_route(atlas.space or space, space, "atlas", atlas.path),
        lesion,
        lesion_route,
        _tasks(runs, settings),
        _tissue_maps(index, files[0]),
        _in_space(index, files[0], "T1w", desc="preproc"),
    )
    units = []
    for group in [[run] for run in sources] if settings.selection.per_run else [sources]:
        with collect_notes() as own, plan.checking():
            if whole:
                _check_amount(group, settings.denoising)
        grids = [Grid.of(run.image.shape, run.image.affine) for run in group]
        finest = min(range(len(group)), key=lambda i: round(grids[i].voxel_ml, 6))
        names = _names(group, group[finest].bold, atlas, settings.selection.per_run)
        units.append(Unit(names, group, grids[finest], session, [*shared, *notes, *own]))
        plan.notes += own
    return units


def _worth_using(run: Run) -> bool:
    keep, fd = run.confounds.keep[run.confounds.n_dummy :], run.confounds.fd
    if len(keep) < 3 or keep.mean() < 0.5:
        dropped, total = (~run.confounds.keep).sum(), len(run.confounds.keep)
        log.warning("Skipped %s: %d of its %d volumes are censored or dummy scans.", run.name, dropped, total)
        return False
    if fd is not None and (
        (mean := fd[run.confounds.n_dummy :].mean()) > HIGH_MEAN_FD or 1 - keep.mean() > HIGH_CENSORED
    ):
        text = "High motion in %s: the head moved %.2f mm a volume on average, and %.0f%% of volumes were censored."
        log.warning(text, run.name, mean, 100 * (1 - keep.mean()))
    return True


def _stand_ins(runs: list[Run]) -> list[Run]:
    log.warning("There is no usable resting run, so task runs stand in, with the modelled response regressed out.")
    for run in runs:
        if not (run.events and run.events.conditions):
            log.warning("%s has no events, so its task response could not be regressed out.", run.name)
    return runs


def _tasks(runs: list[Run], settings: Settings) -> list[tuple[Run, list[Condition]]]:
    tasks = []
    for run in runs:
        if run.events is None:
            if not is_rest(run.bold):
                log.info("%s has no events table, so it gives no concordance.", run.name)
            continue
        conditions = read_conditions(run.events.conditions, run.task, settings.task_networks)
        readings = "; ".join(f"{condition.trial_type!r} as {condition}" for condition in conditions)
        log.info("%s: read %s.", run.name, readings or "no events")
        tasks.append((run, conditions))
    seen = {name.lower() for run, conditions in tasks for name in [run.task, *(c.trial_type for c in conditions)]}
    for name in settings.task_networks:
        if name.lower() not in seen:
            log.info("--task-networks names %r, which is no condition or task of this session.", name)
    return tasks


def _check_amount(runs: list[Run], options: Denoising) -> None:
    seconds = sum(run.tr * run.confounds.keep.sum() for run in runs)
    dof = sum(count_degrees_of_freedom(run, options) for run in runs)
    require_enough(seconds, dof, [run.bold.path for run in runs], options)
    if seconds < ENOUGH_SECONDS:
        text = "Only %.0f s of data are left in %s. Maps from under %d s are less reliable."
        log.warning(text, seconds, ", ".join(run.name for run in runs), ENOUGH_SECONDS)
    log.info("%s: %.0f s and %d degrees of freedom are left.", ", ".join(run.name for run in runs), seconds, dof)


def _names(runs: list[Run], reference: File, atlas: Atlas, per_run: bool) -> Names:
    source = reference.acquisition
    if not per_run:
        source = reference.pick("sub", "ses")
        tasks = sorted({run.task for run in runs})
        # File names must stay under the 255 bytes that file systems allow.
        source["task"] = "+".join(tasks) if len("+".join(tasks)) <= 80 else f"{tasks[0]}+{len(tasks) - 1}more"
    return Names(source | {"space": reference.entities["space"]}, atlas.entities, reference.pick("res", "den"))


def _in_space(index: Index, bold: File, suffix: str, **entities: str) -> File | None:
    """An anatomical derivative in the run's space, at any resolution."""
    files = [
        file for file in index.select(suffix, NIFTI, space=bold.get("space"), **entities) if file.root == bold.root
    ]
    files = [file for file in files if file.get("ses") == bold.get("ses")] or [f for f in files if not f.get("ses")]
    return next((file for file in files if file.path.is_file()), None)


def _tissue_maps(index: Index, bold: File) -> tuple[Path, ...]:
    """White matter and CSF: the participant's own maps, else TemplateFlow's, else none."""
    own = [_in_space(index, bold, "probseg", label=label) for label in ("WM", "CSF")]
    if all(own):
        return tuple(file.path for file in own if file)
    maps = [fetched(bold.entities["space"], "probseg", label=label) for label in ("WM", "CSF")]
    return tuple(found[0] for found in maps) if all(maps) else ()
