"""Exports one visit's results: chooses the series, and writes both DICOM forms together."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from bids_mrfparc.derivatives.area_rows import area_rows
from bids_mrfparc.derivatives.areas import read_areas
from bids_mrfparc.derivatives.files import atomic
from bids_mrfparc.derivatives.records import Record, unchanged
from bids_mrfparc.derivatives.staging import staging
from bids_mrfparc.derivatives.trust import judge_trust
from bids_mrfparc.errors import InputError, refusal
from bids_mrfparc.locks import confirm_turns
from bids_mrfparc.spaces.grid import Volume
from bids_mrfparc.wording import one_line

from .captions import Caption, make_caption
from .match import AnalysedBrain, Match
from .outlines import burn_outlines, describe_levels, outline_images
from .segmentation import make_segmentation
from .segments import Segment, make_segments
from .series import Series, Slice, find_series, series_number, stack_series

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ExportOptions:
    """What to export, and onto which series."""

    networks: tuple[str, ...] = ()
    series_number: int | None = None
    register: bool = False
    seed: int = 0


def export_visit(
    records: Sequence[Record], dicom_dir: Path, export_dir: Path, options: ExportOptions
) -> Path:
    """Write a Segmentation and an outlined series into a new folder, and return that folder."""
    with unchanged(records):
        mapping = read_areas(records)
        trust = judge_trust(mapping)
        rows = area_rows(mapping, trust)
    if mapping.head.kind != "T1w":
        raise refusal(
            "the results have no maps on the patient's own T1w.",
            "Run the participant level on volumes, with the preprocessed T1w and its transforms.",
            record=mapping.head.record.path,
        )
    for label in options.networks:
        mapping.network(label)  # A wrong name is told before the slow part.
    brain = AnalysedBrain(Volume(mapping.head.brain, mapping.head.grid))
    series, match = _choose_series(find_series(dicom_dir), brain, options)
    number = series_number(series.slices)
    if match.registered:
        text = (
            "Series %d was registered to the T1w (edge agreement %.2f). Check the outlines on it."
        )
        log.warning(text, number, match.score)
    else:
        log.info(
            "Series %d is the image that was analysed (correlation %.2f).", number, match.score
        )

    source = records[0].names.source
    name = "_".join(f"{key}-{source[key]}" for key in ("sub", "ses") if key in source)
    folder = export_dir / f"{name}_series-{number}"
    with unchanged(records):
        segments = make_segments(mapping, rows, options.networks, series, match.to_series)
    _write(folder, series, segments, make_caption(mapping, rows, trust, match.registered))
    return folder


def _choose_series(
    found: list[list[Slice]], brain: AnalysedBrain, options: ExportOptions
) -> tuple[Series, Match]:
    numbers = ", ".join(str(series_number(slices)) for slices in found)
    if options.series_number is not None:
        found = [slices for slices in found if series_number(slices) == options.series_number]
        if not found:
            cause = f"DICOM_DIR has no MR series {options.series_number}."
            raise refusal(cause, "Choose one of those that it has.", series=numbers)
    if options.register and len(found) > 1:
        cause = "DICOM_DIR holds several series, and it is not clear which to register."
        raise refusal(cause, "Choose with --series-number, or give its own folder.", series=numbers)
    check: Callable[[Volume], Match] = brain.same_image
    if options.register:
        check = partial(brain.same_head, seed=options.seed)

    matches, reasons = [], {}
    for slices in found:
        try:
            series = stack_series(slices)
            matches.append((series, check(series.volume)))
        except InputError as error:
            reasons[f"series {series_number(slices)}"] = error
    if not matches and len(reasons) == 1:
        ((name, reason),) = reasons.items()
        raise InputError(f"{name} cannot be used, because {reason}")
    if not matches:
        lines = [f"{name}: {one_line(str(why).splitlines()[0])}" for name, why in reasons.items()]
        fix = "Check that they are this patient's. For another scan of the same head, add "
        raise refusal(
            "no series in DICOM_DIR is the image that was analysed.",
            fix + "--register and --series-number.",
            tried=lines,
        )
    if len({(s.header.get("PatientID"), s.header.StudyInstanceUID) for s, _ in matches}) > 1:
        raise refusal(
            "DICOM_DIR holds the analysed image under more than one patient ID or study.",
            "Give a folder with only the one that the export should join.",
            series=", ".join(str(series_number(series.slices)) for series, _ in matches),
        )
    # An earlier export of ours would match too, but less well than its source.
    return max(matches, key=lambda pair: pair[1].score)


def _write(folder: Path, series: Series, segments: list[Segment], caption: Caption) -> None:
    burned, levels = burn_outlines(series, segments)
    legend = describe_levels(segments, levels)
    with staging(folder.parent, folder.name) as stage:
        with atomic(stage / "new" / "segmentation.dcm") as stream:
            make_segmentation(series, segments, caption).save_as(stream)
        for image in outline_images(series, burned, legend, caption):
            with atomic(stage / "new" / "outlines" / f"{image.InstanceNumber:04d}.dcm") as stream:
                image.save_as(stream)
        confirm_turns()
        if folder.exists():  # Slices of two exports must never mix.
            folder.rename(stage / "old")
        (stage / "new").rename(folder)
    log.info("The outlines' grey levels: %s.", legend)
