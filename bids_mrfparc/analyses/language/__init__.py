"""Where language is, and on which side, from rest and from language tasks."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bids_mrfparc.analysis import Analysis
from bids_mrfparc.flags import AddFlag

from . import options

if TYPE_CHECKING:
    import pandas as pd

    from bids_mrfparc.derivatives.records import Record
    from bids_mrfparc.derivatives.summary import Area, Finding
    from bids_mrfparc.engine.graph import Step
    from bids_mrfparc.formats.names import File
    from bids_mrfparc.group.cohort import StoredResult
    from bids_mrfparc.group.tables import Contribution
    from bids_mrfparc.reports.page import Section
    from bids_mrfparc.session.participant import Planning
    from bids_mrfparc.session.wiring import Wiring

    from .outputs import LanguageResult
    from .plan import LanguageJob


class Language(Analysis):
    name = "language"
    record_suffix = "language"
    ignored = ("*_language.json", "*_laterality.*")
    uses = ("uncoupled",)

    def add_options(self, add: AddFlag) -> None:
        options.add_options(add)

    def read_options(self, args: Namespace) -> options.LanguageOptions:
        return options.read_options(args)

    def plan(self, planning: Planning) -> list[LanguageJob]:
        from .plan import plan_language

        return plan_language(planning)

    def wire(self, job: LanguageJob, wiring: Wiring) -> Step:
        from .workflow import wire_language

        return wire_language(job, wiring)

    def use_products(self, result: LanguageResult, products: dict[str, list[Any]]) -> None:
        from .steps import add_uncoupled

        add_uncoupled(result, products["uncoupled"])

    def read_tables(self, record: Record) -> dict[str, pd.DataFrame]:
        from .tables import read_laterality

        # In every group table, "source" names the result that a row comes from.
        return {"laterality": read_laterality(record).rename(columns={"source": "evidence"})}

    def summarise(self, results: list[StoredResult]) -> Contribution:
        from .group import summarise_language

        return summarise_language(results)

    def areas(self, record: Record) -> list[Area]:
        from .summary import language_areas

        return language_areas(record)

    def findings(self, record: Record) -> list[Finding]:
        from .summary import side_finding

        return [side_finding(record)]

    def report(self, record: Record) -> Section:
        from .report import participant_section

        return participant_section(record)

    def native_figures(self, record: Record, maps: list[File]) -> list[File]:
        """None: the summary shows language on the T1w."""
        return []

    def group_report(self, root: Path, group_record: dict[str, Any]) -> list[Section]:
        from .group import group_sections

        return group_sections(root, group_record)
