"""A participant's page."""

import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

from bids_mrfparc.analyses.combo import report as combo
from bids_mrfparc.analyses.cvr import report as cvr
from bids_mrfparc.analyses.networks import report as networks
from bids_mrfparc.derivatives.records import Record, finished_records

from .methods_text import methods_text
from .native import native_sections
from .page import Section, paragraphs, save_pictures, write_page
from .preproc import preproc_sections

# Each analysis makes its own section from its record.
SECTIONS: dict[str, Callable[[Record], Section]] = {
    "networks": networks.participant_section,
    "combo": combo.participant_section,
    "cvr": cvr.participant_section,
}


def participant_report(output_dir: Path, participant: str, n_processes: int = 1) -> Path:
    records, name = finished_records(output_dir, participant), f"sub-{participant}"
    if (
        min(n_processes, len(records)) > 1 and sys.platform == "linux"
    ):  # Elsewhere each would import everything anew.
        with ProcessPoolExecutor(min(n_processes, len(records)), get_context("fork")) as pool:
            sections = list(pool.map(_section, records))
    else:
        sections = list(map(_section, records))
    sections = [*preproc_sections(records), *sections, *native_sections(records)]
    save_pictures(output_dir / name / "figures", name, sections)
    return write_page(
        output_dir / f"{name}.html", name, sections, paragraphs(methods_text(records))
    )


def _section(record: Record) -> Section:
    return SECTIONS[record.analysis](record)
