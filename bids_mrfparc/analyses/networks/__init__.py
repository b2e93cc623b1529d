"""Functional networks, refined to the patient (Nandakumar 2018)."""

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
    from bids_mrfparc.derivatives.summary import Area, Limit, NetworkLabels
    from bids_mrfparc.engine.graph import Step
    from bids_mrfparc.formats.names import File
    from bids_mrfparc.group.cohort import StoredResult
    from bids_mrfparc.group.tables import Contribution
    from bids_mrfparc.reports.page import Section
    from bids_mrfparc.session.participant import Planning
    from bids_mrfparc.session.wiring import Wiring

    from .outputs import NetworksResult
    from .plan import NetworksJob


class Networks(Analysis):
    name = "networks"
    record_suffix = "networks"
    ignored = (
        "*_networks.json",
        "*_timeseries.*",
        "*_relmat.*",
        "*_concordance.*",
        "*_displacement.*",
    )
    uses = ("uncoupled",)

    def add_options(self, add: AddFlag) -> None:
        options.add_options(add)

    def read_options(self, args: Namespace) -> options.NetworksOptions:
        return options.read_options(args)

    def plan(self, planning: Planning) -> list[NetworksJob]:
        from .plan import plan_networks

        return plan_networks(planning)

    def wire(self, job: NetworksJob, wiring: Wiring) -> Step:
        from .workflow import wire_networks

        return wire_networks(job, wiring)

    def use_products(self, result: NetworksResult, products: dict[str, list[Any]]) -> None:
        from .steps import add_uncoupled

        add_uncoupled(result, products["uncoupled"])

    def read_tables(self, record: Record) -> dict[str, pd.DataFrame]:
        from .tables import network_tables

        return network_tables(record)

    def summarise(self, results: list[StoredResult]) -> Contribution:
        from .group import summarise_networks

        return summarise_networks(results)

    def areas(self, record: Record) -> list[Area]:
        from .summary import areas

        return areas(record)

    def network_labels(self, record: Record) -> NetworkLabels:
        from .summary import network_labels

        return network_labels(record)

    def limits(self, record: Record) -> list[Limit]:
        from .summary import limits

        return limits(record)

    def report(self, record: Record) -> Section:
        from .report import participant_section

        return participant_section(record)

    def report_across(self, records: list[Record]) -> list[Section]:
        from .change_report import change_sections

        return change_sections(records)

    def group_report(self, root: Path, group_record: dict[str, Any]) -> list[Section]:
        from .group_report import group_sections

        return group_sections(root, group_record)

    def write_group_maps(
        self, root: Path, results: list[StoredResult], variants: list[dict[str, Any]]
    ) -> list[dict[str, Any]]:
        from .group_maps import write_maps

        return write_maps(root, results, variants)

    def native_figures(self, record: Record, maps: list[File]) -> list[File]:
        from .report import native_figures

        return native_figures(record, maps)
