"""A participant's page."""

import sys
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

from bids_mrfparc.analysis import Analysis
from bids_mrfparc.derivatives.records import Record, finished_records

from .methods_text import methods_text
from .native import native_sections
from .page import Section, paragraphs, save_pictures, write_page
from .preproc import preproc_sections


def participant_report(
    output_dir: Path, participant: str, analyses: Sequence[Analysis], n_processes: int = 1
) -> Path:
    """Write sub-<participant>.html from the results in the output folder."""
    records, name = finished_records(output_dir, participant, analyses), f"sub-{participant}"
    # Without fork, each process would import everything anew.
    if min(n_processes, len(records)) > 1 and sys.platform == "linux":
        with ProcessPoolExecutor(min(n_processes, len(records)), get_context("fork")) as pool:
            sections = list(pool.map(_section, records))
    else:
        sections = list(map(_section, records))
    sections = [*preproc_sections(records), *sections, *native_sections(records)]
    save_pictures(output_dir / name / "figures", name, sections)
    return write_page(
        output_dir / f"{name}.html", name, sections, paragraphs(methods_text(records)), analyses
    )


def _section(record: Record) -> Section:
    return record.analysis.report(record)
