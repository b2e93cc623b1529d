"""Decides which ASL runs to map, from names, headers and tables alone."""

import logging
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path

from bids_mrfparc.dataset.challenge import find_blocks
from bids_mrfparc.dataset.index import Index
from bids_mrfparc.dataset.lesions import Lesion, find_lesion
from bids_mrfparc.dataset.physio import EndTidal, find_end_tidal
from bids_mrfparc.errors import InputError, refusal
from bids_mrfparc.formats.images import open_volume
from bids_mrfparc.formats.names import NIFTI, File, join_entities
from bids_mrfparc.notes import Note, collect_notes
from bids_mrfparc.session.native_plan import Native, plan_native
from bids_mrfparc.settings import Settings
from bids_mrfparc.spaces.templates import BUNDLED, BUNDLED_SPACE, find_mapping, reachable
from bids_mrfparc.spaces.transforms import check_transform

from .methods.asl import Design
from .outputs import PerfNames
from .runs import AslRun, choose_series, find_asl, make_design, open_asl, perf_companion

log = logging.getLogger(__name__)

_HIGH_CENSORED = 0.2
_HOW = (
    "Put an _events.tsv with the trial_type CO2 beside the series, or give one with --cvr-events."
)


@dataclass(frozen=True)
class CvrJob:
    """The run that gives one set of vasoreactivity maps."""

    names: PerfNames
    run: AslRun
    events: File
    design: Design
    end_tidal: EndTidal | None
    lesion: Lesion | None
    lesion_transforms: list[Path]
    matter_maps: list[File]  # grey and white, or none
    template_transforms: list[Path]  # that move the bundled maps to the run's space
    native: Native | None
    notes: list[Note]


def plan_cvr(
    index: Index, settings: Settings, checking: Callable[[], AbstractContextManager[None]]
) -> list[CvrJob]:
    """One job for each ASL run with a challenge. If cvr was asked for by name, there must be one."""
    asked, runs = "cvr" in settings.analyses, find_asl(index, settings.selection)
    if not settings.wants("cvr"):
        return []
    jobs, without = [], []
    for files in runs:
        with checking(), collect_notes() as notes:
            events = _events(index, files[0], settings)
            if (
                events is None
                or find_blocks(events, files[0].get("task"), _trusted(settings)) is None
            ):
                without.append(files)
                reason = (
                    f"{events.path.name} names no CO2 block"
                    if events
                    else "it has no CO2 challenge"
                )
                level = logging.WARNING if events or asked else logging.INFO
                log.log(level, "The ASL run %s is not mapped: %s. %s", _name(files), reason, _HOW)
            elif series := _series(files, settings):
                jobs.append(_unit(index, series, events, settings, notes))
        for note in notes:
            log.log(note.level, "%s", note.text)

    with checking():
        if asked and not index.select("asl", NIFTI):
            fix = "Pass the dataset that has it with --derivatives, or leave cvr out of --analyses."
            raise refusal(
                "there is no ASL run.",
                fix,
                looked_for=f"sub-{index.participant}/**/perf/*_asl.nii.gz",
            )
        if asked and without and len(without) == len(runs):
            # No timing would help a series that the model does not fit, so that reason comes first.
            series = choose_series(without[0], settings.selection.space, _supported)
            open_asl(series, index, settings.denoising)
            raise refusal("the ASL run has no CO2 challenge.", _HOW, file=series)
    return jobs


def _name(files: list[File]) -> str:
    return join_entities(files[0].acquisition)


def _trusted(settings: Settings) -> bool:
    return "cvr" in settings.analyses or settings.cvr_events is not None


def _supported(space: str) -> bool:
    return bool(space) and reachable(BUNDLED_SPACE, space)


def _events(index: Index, series: File, settings: Settings) -> File | None:
    own = perf_companion(series, index.select("events", (".tsv",)))
    if settings.cvr_events is None:
        return own
    if own and own.path != settings.cvr_events:
        log.warning("--cvr-events was used in place of %s.", own.path.name)
    return File.parse(settings.cvr_events)


def _series(files: list[File], settings: Settings) -> File | None:
    """A run that was never preprocessed must not cost a participant the other analyses."""
    try:
        return choose_series(files, settings.selection.space, _supported)
    except InputError as error:
        if _trusted(settings):
            raise
        log.warning("The ASL run %s is not mapped: %s", _name(files), " ".join(str(error).split()))
        return None


def _unit(
    index: Index, series: File, events: File, settings: Settings, notes: list[Note]
) -> CvrJob:
    run, space = open_asl(series, index, settings.denoising), series.entities["space"]
    blocks = find_blocks(events, series.get("task"), _trusted(settings), run.seconds)
    assert blocks is not None
    design = make_design(run, blocks, events)
    if (dropped := 1 - run.keep[run.w != 0].mean()) > _HIGH_CENSORED:
        log.warning(
            "%.0f%% of the volumes of %s are censored for motion, or dummy scans.",
            100 * dropped,
            run.name,
        )

    lesion, transforms = find_lesion(index, series, settings.lesion), []
    if lesion:
        transforms = [file.path for file in lesion.transforms]
        for path in transforms:
            check_transform(path)
        transforms += filter(
            None, [find_mapping(lesion.space, space, "lesion mask", lesion.file.path).transform]
        )
    matter = _matter_maps(index, series)
    mapping = (
        None
        if matter and run.brain_mask
        else find_mapping(BUNDLED_SPACE, space, "tissue template", BUNDLED)
    )
    return CvrJob(
        PerfNames(series.acquisition | {"space": space}, {}, series.pick("res")),
        run,
        events,
        design,
        find_end_tidal(index, series, blocks),
        lesion,
        transforms,
        matter,
        [mapping.transform] if mapping and mapping.transform else [],
        plan_native(index, series, lesion, settings.lesion.labels),
        notes,
    )


def _matter_maps(index: Index, series: File) -> list[File]:
    """The participant's own maps of grey and white matter in the run's space, from this session or for all."""
    for session in (series.get("ses"), None):
        found = [
            index.select("probseg", NIFTI, space=series.get("space"), ses=session, label=k)
            for k in ("GM", "WM")
        ]
        if all(found):
            maps = [min(files, key=lambda file: file.root != series.root) for files in found]
            for file in maps:
                open_volume(file.path)
            return maps
    return []
