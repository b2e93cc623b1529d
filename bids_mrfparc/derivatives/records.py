"""Records: one JSON file for each result, listing its files and how they were made.

A record is written last. So a result counts only if its record says that it is complete.
"""

import filecmp
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bids_mrfparc.analysis import Analysis
from bids_mrfparc.errors import refusal
from bids_mrfparc.formats.names import Entities, join_entities
from bids_mrfparc.formats.sidecars import read_json

from .files import write_json
from .pages import pages_of
from .staging import move_in


@dataclass(frozen=True)
class Names:
    """The paths of one result, relative to the output folder."""

    source: Entities  # sub, ses, task and so on, up to space
    atlas: Entities
    resolution: Entities  # res or den
    datatype: str = "func"

    @property
    def label(self) -> str:
        """What tells this result from the participant's others, in the names of steps."""
        return join_entities({k: v for k, v in self.source.items() if k not in ("sub", "space")})

    @property
    def stored(self) -> dict[str, Entities]:
        """The entry "Entities" of a record."""
        return {"source": self.source, "atlas": self.atlas, "grid": self.resolution}

    def path(self, ending: str, atlas: bool = True, **entities: str) -> Path:
        """A file's path. `entities` come last, before `ending`."""
        folders = [f"{key}-{self.source[key]}" for key in ("sub", "ses") if key in self.source]
        stem = join_entities(
            self.source | (self.atlas if atlas else {}) | self.resolution | entities
        )
        return Path(*folders, self.datatype, f"{stem}_{ending}")

    def record(self, analysis: Analysis) -> Path:
        """The path of the result's record."""
        return self.path(f"{analysis.record_suffix}.json")


@dataclass(frozen=True)
class Record:
    """One result in the folder `root`. `record[key]` refuses a key that is missing."""

    root: Path
    path: Path
    content: dict[str, Any]
    analysis: Analysis

    def __getitem__(self, key: str) -> Any:
        try:
            return self.content[key]
        except KeyError:
            raise refusal(
                f"a record has no {key!r}.", "Run that participant again.", file=self.path
            ) from None

    @property
    def names(self) -> Names:
        stored = self["Entities"]
        return Names(stored["source"], stored["atlas"], stored["grid"], self.path.parent.name)

    @property
    def participant(self) -> str:
        return self.names.source["sub"]

    @property
    def made(self) -> str:
        """When it was written, in a form that sorts."""
        return self.content.get("Made", "")

    @property
    def title(self) -> str:
        """What tells this result from the participant's others."""
        entities = self.names.source
        return ", ".join(
            f"{key} {value}" for key, value in entities.items() if key not in ("sub", "space")
        )

    def uri(self, path: Path) -> str:
        """The BIDS URI of a file in the output folder."""
        return f"bids::{path.relative_to(self.root).as_posix()}"

    def file(self, ending: str, atlas: bool = True, **entities: str) -> Path:
        """The path of one of its files. The arguments are those of `Names.path`."""
        return self.root / self.names.path(ending, atlas, **entities)


def read_records(output_dir: Path, participant: str, analyses: Sequence[Analysis]) -> list[Record]:
    """A participant's records, complete or not, in the order of `analyses`."""
    folder = output_dir / f"sub-{participant}"
    return [
        Record(output_dir, path, read_json(path), analysis)
        for analysis in analyses
        for parent in ("*", "ses-*/*")
        for path in sorted(folder.glob(f"{parent}/sub-*_{analysis.record_suffix}.json"))
    ]


def finished_records(
    output_dir: Path, participant: str, analyses: Sequence[Analysis]
) -> list[Record]:
    """A participant's records. Refuses if there is none, or if any result is not whole."""
    records = read_records(output_dir, participant, analyses)
    fix = "Run the participant level for them again."
    if not records:
        raise refusal("there is no finished result.", fix, folder=output_dir / f"sub-{participant}")
    for record in records:
        if not record["Complete"]:
            raise refusal(
                "a job was stopped, or is still running, while it wrote a result.",
                fix,
                record=record.path,
            )
        if missing := sorted(path for path in _files([record]) if not path.exists()):
            raise refusal("files of a result are missing.", fix, missing=missing)
    return records


@contextmanager
def unchanged(records: Sequence[Record]) -> Iterator[None]:
    """Refuses at the end if a job has replaced any of the results, which were being read.

    That is then also the cause of any error in reading them.
    """
    try:
        yield
    finally:
        for record in records:
            if read_json(record.path) != record.content:
                raise refusal(
                    "another job replaced a result while it was being read.",
                    "Run this command again when that job has finished.",
                    record=record.path,
                )


def publish(staged: list[Record], output_dir: Path, analyses: Sequence[Analysis]) -> None:
    """Move one participant's staging folder into place, and remove the results that it replaces."""
    stage, participant = staged[0].root, staged[0].participant

    def final(path: Path) -> Path:
        return output_dir / path.relative_to(stage)

    earlier = {record.path: record for record in read_records(output_dir, participant, analyses)}
    replaced = {r.path: earlier.pop(final(r.path)) for r in staged if final(r.path) in earlier}
    kept = _files(earlier.values())
    for path in _files(staged):
        if (
            final(path) in kept
            and final(path).exists()
            and not filecmp.cmp(path, final(path), False)
        ):
            cause = "a file of another result would be overwritten."
            raise refusal(cause, "Use another output folder.", file=final(path))

    begun = {}
    for record in staged:
        old_files = replaced[record.path]["Files"] if record.path in replaced else []
        both = list(dict.fromkeys(old_files + record["Files"]))
        begun[record.path.relative_to(stage)] = record.content | {"Complete": False, "Files": both}
        write_json(record.path, record.content | {"Complete": True})
    old = [path.relative_to(output_dir) for path in _files(replaced.values()) - kept]
    move_in(stage, output_dir, pages_of(output_dir, f"sub-{participant}"), old, begun)


def _files(records: Iterable[Record]) -> set[Path]:
    return {
        record.path.with_name(Path(name).name) for record in records for name in record["Files"]
    }
