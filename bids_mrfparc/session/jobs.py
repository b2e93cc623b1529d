"""What every analysis's plan and result have in common."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from bids_mrfparc.dataset.runs import Run
from bids_mrfparc.derivatives.records import Names, Record
from bids_mrfparc.notes import Note

from .anatomy import SessionAnatomy


@dataclass(frozen=True)
class Job:
    """The plan of one result. Each analysis adds the fields that its steps need."""

    names: Names
    anatomy: SessionAnatomy
    notes: list[Note]  # what planning had to say of this result

    @property
    def whole_brain_runs(self) -> list[Run]:
        """The BOLD runs that it needs in the whole brain, and not only in the atlas."""
        return []

    def describe(self) -> Iterator[str]:
        """Its lines in --dry-run."""
        return self.anatomy.describe()


class Derivative(Protocol):
    """The value of a job's last step."""

    def write(self, root: Path, kept: list[Record]) -> tuple[Path, dict[str, Any]]:
        """Write the files under `root`. Returns the path and content of their record.

        `kept` are the participant's earlier results that stay. Their files must not change.
        """


def describe_run(role: str, run: Run) -> Iterator[str]:
    """A BOLD run's lines in --dry-run."""
    keep = run.confounds.keep
    yield f"{role + ':':<13} {run.bold} (TR {run.tr:g} s, {keep.sum()} of {len(keep)} volumes kept)"
    yield f"  confounds:  {run.confounds_file or 'none'}"
    yield f"  brain mask: {run.brain_mask or 'none'}"
    yield f"  events:     {run.events_file or 'none'}"
