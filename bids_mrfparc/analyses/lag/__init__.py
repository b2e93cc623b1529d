"""Haemodynamic lag and vascular reactivity, from BOLD alone."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

from bids_mrfparc.analysis import Analysis
from bids_mrfparc.flags import AddFlag

if TYPE_CHECKING:
    import pandas as pd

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

    from .plan import LagJob


class Lag(Analysis):
    """Where blood arrives late, or responds weakly."""

    name = "lag"
    record_suffix = "haemodynamics"
    ignored = ("*_haemodynamics.json", "*_delays.*")
    publishes = ("uncoupled",)

    def add_options(self, add: AddFlag) -> None:
        """None: --lag-correction is the session's, since it holds whichever analyses run."""
        return

    def plan(self, planning: Planning) -> list[LagJob]:
        from .plan import plan_lag

        return plan_lag(planning)

    def wire(self, job: LagJob, wiring: Wiring) -> Step:
        from .workflow import wire_lag

        return wire_lag(job, wiring)

    def read_product(self, name: str, record: Record) -> Uncoupled | None:
        from .tables import read_uncoupled

        return read_uncoupled(record)

    def read_tables(self, record: Record) -> dict[str, pd.DataFrame]:
        from .tables import lag_tables

        return lag_tables(record)

    def summarise(self, results: list[StoredResult]) -> Contribution:
        from .group import summarise_lag

        return summarise_lag(results)

    def limits(self, record: Record) -> list[Limit]:
        from .summary import lag_limits

        return lag_limits(record)

    def report(self, record: Record) -> Section:
        from .report import participant_section

        return participant_section(record)

    def native_figures(self, record: Record, maps: list[File]) -> list[File]:
        return []

    def group_report(self, root: Path, group_record: dict[str, Any]) -> list[Section]:
        from .group_report import group_sections

        return group_sections(root, group_record)
