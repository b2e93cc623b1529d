"""Records: one JSON file for each analysis of a set of runs, listing its files and how they were made.

A record is written last. So results count only where there is a record that says that they are complete.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bids_mrfparc.errors import refusal
from bids_mrfparc.formats.names import Entities, join_entities
from bids_mrfparc.formats.sidecars import read_json

from .files import write_json

# By how their records' names end. The sidecars of the cvr maps already end in cvr.
_ANALYSES = {"networks": "networks", "combo": "combo", "vasoreactivity": "cvr"}


@dataclass(frozen=True)
class Names:
    """The paths of one result, relative to the output folder."""

    source: Entities  # sub, ses, task and so on, up to space
    atlas: Entities
    grid: Entities  # res or den

    @property
    def folder(self) -> Path:
        return Path(
            *(f"{key}-{self.source[key]}" for key in ("sub", "ses") if key in self.source), "func"
        )

    def path(self, ending: str, atlas: bool = True, **entities: str) -> Path:
        stem = join_entities(self.source | (self.atlas if atlas else {}) | self.grid | entities)
        return self.folder / f"{stem}_{ending}"


@dataclass(frozen=True)
class Record:
    root: Path
    path: Path
    content: dict[str, Any]

    def __getitem__(self, key: str) -> Any:
        try:
            return self.content[key]
        except KeyError:
            raise refusal(
                f"a record has no {key!r}.", "Run that participant again.", file=self.path
            ) from None

    @property
    def analysis(self) -> str:
        return _ANALYSES[self.path.stem.rpartition("_")[2]]

    @property
    def names(self) -> Names:
        return Names(**self["Entities"])

    @property
    def participant(self) -> str:
        return self.names.source["sub"]

    @property
    def main_method(self) -> str:
        """The method that pages lead with: the last that ran, in the order from baseline to best."""
        return list(self["Methods"])[-1]

    @property
    def title(self) -> str:
        """What tells this result from the participant's others."""
        entities = self.names.source
        return ", ".join(
            f"{key} {value}" for key, value in entities.items() if key not in ("sub", "space")
        )

    def file(self, ending: str, atlas: bool = True, **entities: str) -> Path:
        return self.root / self.names.path(ending, atlas, **entities)


def read_records(output_dir: Path, participant: str) -> list[Record]:
    """A participant's records, complete or not."""
    folder = output_dir / f"sub-{participant}"
    patterns = [
        f"{parent}/sub-*_{suffix}.json" for suffix in _ANALYSES for parent in ("*", "ses-*/*")
    ]
    return [
        Record(output_dir, path, read_json(path))
        for p in patterns
        for path in sorted(folder.glob(p))
    ]


def finished_records(output_dir: Path, participant: str) -> list[Record]:
    """A participant's records. Refuses if there is none, or if any result is not whole."""
    records = read_records(output_dir, participant)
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


def publish(
    stage: Path, output_dir: Path, participant: str, records: dict[Path, dict[str, Any]]
) -> None:
    """Move staged results into place, and remove the files of the results that they replace.

    `records` maps each record's path to its content, whose "Files" are in the record's folder.
    """
    existing = {record.path: record for record in read_records(output_dir, participant)}
    kept = _files(
        record for path, record in existing.items() if path.relative_to(output_dir) not in records
    )
    new = [Record(output_dir, output_dir / path, content) for path, content in records.items()]
    # All writes come before the first rename, so that a full disk costs no earlier result.
    for path, content in records.items():
        old = existing[output_dir / path]["Files"] if output_dir / path in existing else []
        write_json(
            stage / path.with_suffix(".begun"),
            content | {"Complete": False, "Files": old + content["Files"]},
        )
        write_json(stage / path, content | {"Complete": True})

    for path in records:
        (output_dir / path.parent).mkdir(parents=True, exist_ok=True)
    for path in records:
        (stage / path.with_suffix(".begun")).replace(output_dir / path)
    for path in [
        output_dir / f"sub-{participant}.html",
        *output_dir.glob(f"sub-{participant}/figures/*_figure.png"),
    ]:
        path.unlink(missing_ok=True)
    replaced = _files(existing[record.path] for record in new if record.path in existing)
    for path in replaced - kept - _files(new):
        path.unlink(missing_ok=True)
    for path in _files(new):
        (stage / path.relative_to(output_dir)).replace(path)
    for path in records:
        (stage / path).replace(output_dir / path)


def _files(records: Iterable[Record]) -> set[Path]:
    return {
        record.path.with_name(Path(name).name) for record in records for name in record["Files"]
    }
