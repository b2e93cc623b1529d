"""Finds the datasets, and indexes one participant's files in them with pybids."""

import json
import os
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, lru_cache
from importlib.resources import files
from pathlib import Path
from typing import Any

from bids.layout import BIDSLayout, BIDSLayoutIndexer, Query

from bids_mrfparc.errors import refusal
from bids_mrfparc.formats.names import File
from bids_mrfparc.formats.sidecars import generated_by, read_json

_SUBJECT = re.compile(r"sub-[A-Za-z0-9+]+")
_IGNORED = [re.compile(r"/\."), re.compile(r"/(figures|log|dwi|fmap)(/|$)")]
_FILTER_WORDS = {"*": Query.ANY, None: Query.NONE}
_KEPT_LAYOUTS = 32


@dataclass(frozen=True)
class Dataset:
    """A raw or derivative dataset, and its name in BIDS URIs."""

    name: str
    root: Path
    hidden: frozenset[Path] = frozenset()  # stale or replaced files


def find_datasets(bids_dir: Path, derivatives: tuple[tuple[str, Path], ...] = ()) -> list[Dataset]:
    """The datasets in order of precedence: those named, BIDS_DIR, then its derivatives."""
    given = [
        (name if root == path else "", root)
        for name, path in derivatives
        for root in _datasets_under(path, 1)
    ]
    nested = [("", root) for root in _datasets_under(bids_dir / "derivatives", 2)]
    datasets: list[Dataset] = []
    for name, root in [*given, ("input", bids_dir), *nested]:
        if not any(root.samefile(known.root) for known in datasets) and not _is_our_output(root):
            name = re.sub(r"[^\w.+-]", "_", name or root.name, flags=re.ASCII)
            while name in [known.name for known in datasets]:
                name += "_"
            datasets.append(Dataset(name, root))
    return datasets


def list_participants(datasets: list[Dataset]) -> list[str]:
    """Their labels, without sub-."""
    return sorted({name[4:] for dataset in datasets for name in _subject_folders(dataset.root)})


class Index:
    """One participant's files in every dataset, with the top-level files that they inherit."""

    def __init__(self, datasets: list[Dataset], participant: str) -> None:
        self.datasets, self.participant = datasets, participant
        self._layouts: list[tuple[Dataset, BIDSLayout]] = []
        self.files: list[File] = []
        for dataset in datasets:
            folder = dataset.root / f"sub-{participant}"
            if folder.is_dir():  # Rooted there, the layout costs the same in a cohort of any size.
                self._layouts.append((dataset, _layout(folder, _listing(folder))))
            self.files += [
                File.parse(path, dataset.name, dataset.root) for path in _top_files(dataset.root)
            ]
        self.files += self.query()

    def query(self, **filters: Any) -> list[File]:
        """The files in the participant's folders that pass a pybids query."""
        filters = {
            key: [_FILTER_WORDS.get(label, label) for label in _as_list(value)]
            for key, value in filters.items()
        }
        found = []
        for dataset, layout in self._layouts:
            folder = dataset.root / f"sub-{self.participant}"
            for path in sorted(layout.get(return_type="file", invalid_filters="allow", **filters)):
                if (path := folder / Path(path).relative_to(layout.root)) not in dataset.hidden:
                    found.append(File.parse(path, dataset.name, dataset.root))
        return [file for file in found if file.get("sub") == self.participant]

    def select(
        self, suffix: str, extensions: tuple[str, ...], **entities: str | None
    ) -> list[File]:
        """The files of one kind. An entity given as None must be absent."""
        return [
            file
            for file in self.files
            if file.suffix == suffix
            and file.extension in extensions
            and all(file.get(key) == value for key, value in entities.items())
        ]


def read_filters(path: Path) -> dict[str, Any]:
    """The `bold` query of a --bids-filter-file."""
    query = read_json(path).get("bold")
    if not isinstance(query, dict):
        raise refusal(
            'the filter file has no "bold" entry.',
            'Write one, such as {"bold": {"run": 1}}.',
            file=path,
        )
    query = {
        {"resolution": "res", "density": "den"}.get(key, key): value for key, value in query.items()
    }
    known = [entity["name"] for entity in _config()["entities"]]
    for key, value in query.items():
        if key not in known or not all(isinstance(v, str | int | None) for v in _as_list(value)):
            raise refusal(
                f"the filter {key!r}: {value!r} is not an entity with a label or a list of labels.",
                "Correct it.",
                file=path,
                entities=", ".join(known),
            )
    return query


@lru_cache(maxsize=_KEPT_LAYOUTS)
def _layout(folder: Path, listing: tuple[str, ...]) -> BIDSLayout:
    """Preprocessing and the analyses both ask for it. It serves while the `listing` is the same."""
    indexer = BIDSLayoutIndexer(index_metadata=False, ignore=_IGNORED)
    with warnings.catch_warnings(action="ignore"):
        return BIDSLayout(folder, validate=False, config=[_config()], indexer=indexer)


def _listing(folder: Path) -> tuple[str, ...]:
    walk = os.walk(folder.resolve(), followlinks=True)
    return tuple(f"{parent}/{name}" for parent, _, names in walk for name in names)


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _top_files(root: Path) -> list[Path]:
    paths = [path for path in root.iterdir() if not path.name.startswith(("sub-", "."))]
    return sorted(path for path in paths if not path.is_dir())


@cache
def _config() -> dict[str, Any]:
    """pybids' own entities, held to the file's name. It would read the folders above too."""
    entities = [{"name": "cohort", "pattern": "_cohort-([a-zA-Z0-9]+)"}]
    for name in ("bids", "derivatives"):
        config = files("bids.layout") / "config" / f"{name}.json"
        entities += json.loads(config.read_text())["entities"]
    for entity in entities:
        depth = r"[^/\\]*$" if entity["name"] != "datatype" else r"[^/\\]+$"
        entity["pattern"] += f"(?={depth})"
    return {"name": "names", "entities": entities}


def _subject_folders(root: Path) -> Iterator[str]:
    with os.scandir(root) as entries:
        yield from (
            entry.name for entry in entries if _SUBJECT.fullmatch(entry.name) and entry.is_dir()
        )


def _datasets_under(folder: Path, depth: int) -> Iterator[Path]:
    """The folder if it has participants, and the datasets in its other subfolders."""
    if not folder.is_dir() or not os.access(folder, os.R_OK | os.X_OK):
        return
    if next(_subject_folders(folder), None):
        yield folder
    if depth:
        with os.scandir(folder) as entries:
            children = sorted(
                entry.path for entry in entries if not entry.name.startswith(("sub-", "."))
            )
        for child in children:
            yield from _datasets_under(Path(child), depth - 1)


def _is_our_output(root: Path) -> bool:
    """Our results hold lesion masks too, which must not be taken for input."""
    return generated_by(root) == "bids-mrfparc"
