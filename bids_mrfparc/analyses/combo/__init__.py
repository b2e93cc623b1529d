"""Motor areas from task and spontaneous signal together (Fox 2016)."""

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
    from bids_mrfparc.derivatives.summary import Area, Limit
    from bids_mrfparc.engine.graph import Step
    from bids_mrfparc.formats.names import File
    from bids_mrfparc.group.cohort import StoredResult
    from bids_mrfparc.group.tables import Contribution
    from bids_mrfparc.reports.page import Section
    from bids_mrfparc.session.participant import Planning
    from bids_mrfparc.session.wiring import Wiring

    from .outputs import ComboResult
    from .plan import ComboJob


class Combo(Analysis):
    name = "combo"
    record_suffix = "combo"
    ignored = ("*_combo.json", "*_snr.*", "*_roc.*")
    uses = ("uncoupled",)

    def add_options(self, add: AddFlag) -> None:
        options.add_options(add)

    def read_options(self, args: Namespace) -> options.ComboOptions:
        return options.read_options(args)

    def plan(self, planning: Planning) -> list[ComboJob]:
        from .plan import plan_combo

        return plan_combo(planning)

    def wire(self, job: ComboJob, wiring: Wiring) -> Step:
        from .workflow import wire_combo

        return wire_combo(job, wiring)

    def use_products(self, result: ComboResult, products: dict[str, list[Any]]) -> None:
        from .steps import add_uncoupled

        add_uncoupled(result, products["uncoupled"])

    def read_tables(self, record: Record) -> dict[str, pd.DataFrame]:
        from .tables import combo_tables

        return combo_tables(record)

    def summarise(self, results: list[StoredResult]) -> Contribution:
        from .group import summarise_combo

        return summarise_combo(results)

    def areas(self, record: Record) -> list[Area]:
        from .summary import areas

        return areas(record)

    def limits(self, record: Record) -> list[Limit]:
        from .summary import limits

        return limits(record)

    def report(self, record: Record) -> Section:
        from .report import participant_section

        return participant_section(record)

    def group_report(self, root: Path, group_record: dict[str, Any]) -> list[Section]:
        from .group_report import group_sections

        return group_sections(root, group_record)

    def native_figures(self, record: Record, maps: list[File]) -> list[File]:
        from .report import native_figures

        return native_figures(maps)
