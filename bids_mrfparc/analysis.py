"""What an analysis tells the command line, the session, the group level and the reports.

`--help` imports every analysis's class, so its methods import their modules only when called.
"""

from __future__ import annotations

import inspect
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

if TYPE_CHECKING:
    import pandas as pd

    from .dataset.index import Index
    from .derivatives.records import Record
    from .derivatives.summary import Area, Finding, Limit, NetworkLabels
    from .engine.graph import Step
    from .flags import AddFlag
    from .formats.names import File
    from .group.cohort import StoredResult
    from .group.tables import Contribution
    from .reports.page import Section
    from .session.jobs import Job
    from .session.participant import Planning
    from .session.wiring import Wiring
    from .settings import Settings


class Analysis(Protocol):
    """Subclass it to get the members that have a default."""

    name: str
    """As in --analyses. Its methods text is `<name>.md`, in boilerplate/ or in its templates."""
    record_suffix: str
    """Its records are `*_<record_suffix>.json`."""
    modality: str = "bold"
    """The BIDS suffix of the runs that it reads."""
    ignored: tuple[str, ...] = ()
    """Lines of .bidsignore, for those of its files that BIDS has no name for."""
    publishes: tuple[str, ...] = ()
    """The products, from session/products.py, that `read_product` gives."""
    uses: tuple[str, ...] = ()
    """The products that `use_products` would like."""

    @property
    def templates(self) -> Path:
        """The folder of its Jinja templates."""
        return Path(inspect.getfile(type(self))).with_name("templates")

    def add_options(self, add: AddFlag) -> None:
        """Add its own flags."""

    def read_options(self, args: Namespace) -> Any:
        """What `settings.options[name]` is to hold. Raises InputError for wrong usage."""
        return None

    def wants_raw(self, run: File, index: Index, settings: Settings) -> bool:
        """Whether a raw run of its modality is worth preprocessing."""
        return True

    def plan(self, planning: Planning) -> Sequence[Job]:
        """One job for each result, from names, headers and tables alone."""

    def wire(self, job: Any, wiring: Wiring) -> Step:
        """Add one job's steps. Returns the last, whose value is a `Derivative` or None."""

    def read_product(self, name: str, record: Record) -> Any:
        """A product of a written result, or None if this result has none."""
        return None

    def use_products(self, result: Any, products: dict[str, list[Any]]) -> None:
        """Add to a result, before it is written, what the same session's products say of it."""
        return None

    def read_tables(self, record: Record) -> dict[str, pd.DataFrame]:
        """One result's rows for the group level, by the table's name."""

    def summarise(self, results: list[StoredResult]) -> Contribution:
        """The group's tables and tests."""

    def write_group_maps(
        self, root: Path, results: list[StoredResult], variants: list[dict[str, Any]]
    ) -> list[dict[str, Any]]:
        """Write the group's maps under `root`. Returns entries for "Maps" in the group's record."""
        return []

    def areas(self, record: Record) -> list[Area]:
        """The areas that one result maps, for the summary, the viewer and the export."""
        return []

    def network_labels(self, record: Record) -> NetworkLabels | None:
        """One result's map of named networks, if it has one."""
        return None

    def findings(self, record: Record) -> list[Finding]:
        """What else one result puts on the summary, such as the side of language."""
        return []

    def limits(self, record: Record) -> list[Limit]:
        """What one result says about trust. The summary itself judges motion and registration."""
        return []

    def report(self, record: Record) -> Section:
        """One result's section of the participant's page."""

    def report_across(self, records: list[Record]) -> list[Section]:
        """Sections of the participant's page that span its results, such as two visits'."""
        return []

    def native_figures(self, record: Record, maps: list[File]) -> list[File]:
        """Those of a result's maps on the T1w that the page shows."""
        return [file for file in maps if file.suffix != "dseg"]

    def group_report(self, root: Path, group_record: dict[str, Any]) -> list[Section]:
        """Its sections of the group's page. Called only if the group has results of it."""
