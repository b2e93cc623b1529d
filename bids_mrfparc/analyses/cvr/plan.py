"""Decides which ASL runs to map, from names, headers and tables alone."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_mrfparc.dataset.challenge import find_blocks
from bids_mrfparc.dataset.index import Index
from bids_mrfparc.dataset.physio import EndTidal, find_end_tidal
from bids_mrfparc.derivatives.records import Names
from bids_mrfparc.errors import InputError, refusal
from bids_mrfparc.formats.images import open_volume
from bids_mrfparc.formats.names import NIFTI, File, companion, join_entities
from bids_mrfparc.notes import Note, collect_notes
from bids_mrfparc.session.anatomy import open_anatomy
from bids_mrfparc.session.jobs import Job
from bids_mrfparc.session.participant import Planning
from bids_mrfparc.settings import Settings
from bids_mrfparc.spaces.templates import BUNDLED, BUNDLED_SPACE, find_mapping, reachable
from bids_mrfparc.wording import counted, one_line

from .methods.design import Design
from .runs import AslRun, choose_series, find_asl, make_design, open_asl, perf_companion

log = logging.getLogger(__name__)

_HIGH_CENSORED = 0.2
_HOW = (
    "Put an _events.tsv with the trial_type CO2 beside the series, or give one with --cvr-events."
)


@dataclass(frozen=True)
class CvrJob(Job):
    """The run that gives one set of vasoreactivity maps."""

    run: AslRun
    events: File
    design: Design
    end_tidal: EndTidal | None
    matter_maps: list[File]  # grey and white, or none
    template_transforms: list[Path]  # that move the bundled maps to the run's space

    def describe(self) -> Iterator[str]:
        run, co2 = self.run, self.end_tidal
        blocks = ", ".join(f"{start:g} to {end:g} s" for start, end in self.design.blocks)
        shots = counted(run.timing.shots, "shot")
        yield f"ASL run:      {run.series} ({run.keep.sum()} of {len(run.keep)} volumes kept)"
        yield f"  timing:     {run.timing.seconds:g} s, {shots} a volume"
        yield f"  context:    {run.context_file}"
        yield f"  confounds:  {run.confounds_file or 'none'}"
        yield f"  brain mask: {run.brain_mask or 'none'}"
        yield f"  events:     {self.events}"
        yield f"  CO2 blocks: {blocks}"
        if co2:
            yield f"  end-tidal:  {co2.file} ({co2.baseline:.1f} mmHg, {co2.change:+.1f} on CO2)"
        else:
            yield "  end-tidal:  none"
        yield from self.anatomy.describe()
        yield f"grey matter:  {self.matter_maps[0] if self.matter_maps else 'from the template'}"


def may_have_challenge(run: File, index: Index, settings: Settings) -> bool:
    """For a raw run. Resting ASL is common, and is not worth preprocessing."""
    tables = index.select("events", (".tsv",))
    tables = [file for file in tables if file.path.parent.name == "perf" or not file.get("sub")]
    return bool(settings.options["cvr"].events or companion(run, tables))


def plan_cvr(planning: Planning) -> list[CvrJob]:
    """One job for each ASL run with a challenge. If cvr was asked for, there must be one."""
    index, settings = planning.index, planning.settings
    asked, runs = "cvr" in settings.analyses, find_asl(index, settings.selection)
    jobs, without = [], []
    for files in runs:
        with planning.checking(), collect_notes() as notes:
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
                jobs.append(_plan_job(index, series, events, settings, notes))
        for note in notes:
            log.log(note.level, "%s", note.text)

    with planning.checking():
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
    return "cvr" in settings.analyses or settings.options["cvr"].events is not None


def _supported(space: str) -> bool:
    return bool(space) and reachable(BUNDLED_SPACE, space)


def _events(index: Index, series: File, settings: Settings) -> File | None:
    own = perf_companion(series, index.select("events", (".tsv",)))
    if settings.options["cvr"].events is None:
        return own
    if own and own.path != settings.options["cvr"].events:
        log.warning("--cvr-events was used in place of %s.", own.path.name)
    return File.parse(settings.options["cvr"].events)


def _series(files: list[File], settings: Settings) -> File | None:
    """A run that was never preprocessed must not cost a participant the other analyses."""
    try:
        return choose_series(files, settings.selection.space, _supported)
    except InputError as error:
        if _trusted(settings):
            raise
        log.warning("The ASL run %s is not mapped: %s", _name(files), one_line(error))
        return None


def _end_tidal(index: Index, series: File, blocks: np.ndarray) -> EndTidal | None:
    """Only the maps per mmHg need the recording, so a bad one costs no others."""
    try:
        return find_end_tidal(index, series, blocks)
    except InputError as error:
        log.warning("There is no reactivity per mmHg, because %s", one_line(error))
        return None


def _plan_job(
    index: Index, series: File, events: File, settings: Settings, notes: list[Note]
) -> CvrJob:
    run, space = open_asl(series, index, settings.denoising), series.entities["space"]
    blocks = find_blocks(events, series.get("task"), _trusted(settings), run.timing.seconds)
    assert blocks is not None
    design = make_design(run, blocks, events)
    if (dropped := 1 - run.keep[run.w != 0].mean()) > _HIGH_CENSORED:
        log.warning(
            "%.0f%% of the volumes of %s are censored for motion, or dummy scans.",
            100 * dropped,
            run.name,
        )

    anatomy = open_anatomy(index, series, settings.lesion)
    matter = anatomy.tissue_maps("GM", "WM")
    for file in matter:
        open_volume(file.path)
    template_transforms = []
    if not (matter and run.brain_mask):
        mapping = find_mapping(BUNDLED_SPACE, space, "tissue template", BUNDLED)
        template_transforms = [mapping.transform] if mapping.transform else []
    return CvrJob(
        names=Names(series.acquisition | {"space": space}, {}, series.pick("res"), "perf"),
        anatomy=anatomy,
        notes=notes,
        run=run,
        events=events,
        design=design,
        end_tidal=_end_tidal(index, series, blocks),
        matter_maps=matter,
        template_transforms=template_transforms,
    )
