"""A participant's pages: the summary, and the long report that opens with it."""

import gc
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from pathlib import Path

from bids_mrfparc.analysis import Analysis
from bids_mrfparc.derivatives.folder import update_bidsignore
from bids_mrfparc.derivatives.pages import making_pages
from bids_mrfparc.derivatives.records import Record, finished_records
from bids_mrfparc.workers import CAN_FORK, worker_pool

from .methods_text import methods_text
from .native import native_sections
from .page import Section, paragraphs, save_pictures, write_page
from .preproc import preproc_sections
from .summary.files import Sheet, write_summaries
from .viewer import Viewer, make_viewer


def participant_report(
    output_dir: Path, participant: str, analyses: Sequence[Analysis], n_processes: int = 1
) -> Path:
    """Write sub-<participant>.html and the summaries from the results in the output folder."""
    name = f"sub-{participant}"
    with making_pages(output_dir, name) as stage:
        records = finished_records(output_dir, participant, analyses)
        update_bidsignore(output_dir, analyses)
        _write_pages(stage, name, records, analyses, n_processes)
    return output_dir / f"{name}.html"


def _write_pages(
    output_dir: Path,
    name: str,
    records: list[Record],
    analyses: Sequence[Analysis],
    n_processes: int,
) -> None:
    with _rare_garbage_collection():
        # Without fork, each process would import everything anew.
        if n_processes > 1 and CAN_FORK:
            with worker_pool(min(n_processes - 1, len(records))) as pool:
                drawn = pool.map(_sections, records)
                sheet, viewer = _opening(output_dir, records)
                by_record = list(drawn)
        else:
            sheet, viewer = _opening(output_dir, records)
            by_record = list(map(_sections, records))
        sections = [*preproc_sections(records), *chain.from_iterable(by_record)]
        for analysis in analyses:
            own = [record for record in records if record.analysis.name == analysis.name]
            sections += analysis.report_across(own)
    save_pictures(output_dir / name / "figures", name, sections)
    methods, path = paragraphs(methods_text(records)), output_dir / f"{name}.html"
    write_page(
        path, name, sections, methods, analyses, "participant.html", sheet=sheet, viewer=viewer
    )


def _opening(output_dir: Path, records: list[Record]) -> tuple[Sheet, Viewer | None]:
    sheet, mapping = write_summaries(output_dir, records)
    return sheet, make_viewer(mapping) if mapping else None


def _sections(record: Record) -> list[Section]:
    return [record.analysis.report(record), *native_sections([record])]


@contextmanager
def _rare_garbage_collection() -> Iterator[None]:
    """Figures hold so many objects that searching them for cycles takes a tenth of the time."""
    usual = gc.get_threshold()
    gc.set_threshold(100_000)
    try:
        yield
    finally:
        gc.set_threshold(*usual)
