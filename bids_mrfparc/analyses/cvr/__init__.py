"""Vasoreactivity from ASL under CO2 (Vincent 2013)."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bids_mrfparc.analysis import Analysis
from bids_mrfparc.flags import AddFlag

from . import options

if TYPE_CHECKING:
    import pandas as pd

    from bids_mrfparc.dataset.index import Index
    from bids_mrfparc.derivatives.records import Record
    from bids_mrfparc.derivatives.summary import Limit
    from bids_mrfparc.engine.graph import Step
    from bids_mrfparc.formats.names import File
    from bids_mrfparc.group.cohort import StoredResult
    from bids_mrfparc.group.tables import Contribution
    from bids_mrfparc.reports.page import Section
    from bids_mrfparc.session.participant import Planning
    from bids_mrfparc.session.products import Uncoupled
    from bids_mrfparc.session.wiring import Wiring
    from bids_mrfparc.settings import Settings

    from .plan import CvrJob


class Cvr(Analysis):
    name = "cvr"
    record_suffix = "vasoreactivity"  # The sidecars of the cvr maps already end in cvr.
    modality = "asl"
    ignored = ("perf",)  # BIDS names no derivative there, not even a mask.
    publishes = ("uncoupled",)

    def add_options(self, add: AddFlag) -> None:
        options.add_options(add)

    def read_options(self, args: Namespace) -> options.CvrOptions:
        return options.read_options(args)

    def wants_raw(self, run: File, index: Index, settings: Settings) -> bool:
        from .plan import may_have_challenge

        return may_have_challenge(run, index, settings)

    def plan(self, planning: Planning) -> list[CvrJob]:
        from .plan import plan_cvr

        return plan_cvr(planning)

    def wire(self, job: CvrJob, wiring: Wiring) -> Step:
        from .workflow import wire_cvr

        return wire_cvr(job, wiring)

    def read_product(self, name: str, record: Record) -> Uncoupled:
        from .tables import read_uncoupled

        return read_uncoupled(record)

    def read_tables(self, record: Record) -> dict[str, pd.DataFrame]:
        from .tables import cvr_tables

        return cvr_tables(record)

    def summarise(self, results: list[StoredResult]) -> Contribution:
        from .group import summarise_cvr

        return summarise_cvr(results)

    def limits(self, record: Record) -> list[Limit]:
        from .summary import limits

        return limits(record)

    def report(self, record: Record) -> Section:
        from .report import participant_section

        return participant_section(record)

    def group_report(self, root: Path, group_record: dict[str, Any]) -> list[Section]:
        from .group_report import group_sections

        return group_sections(root, group_record)
