"""The folder derivatives/preproc. A product counts only while its record fits its inputs.

No product that a result was made from is replaced. Its variants go to preproc-2, and so on.
"""

import hashlib
import json
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from bids_mrfparc import __version__
from bids_mrfparc.errors import InputError, refusal
from bids_mrfparc.formats.names import Entities, File, join_entities
from bids_mrfparc.formats.sidecars import read_json
from bids_mrfparc.locks import end_turns, turn
from bids_mrfparc.spaces.grid import Grid

from .bundle import Bundle
from .files import write_json, write_text
from .folder import TOP
from .records import Record
from .staging import adding, move_in, staged_files, staging

NAME = "bids-mrfparc-preproc"

_IGNORED = ("log", "*_xfm.*", "*_timeseries.*", "*_boldref.*", "*_aslref.*", "**/perf/*_mask.*")
_README = """\
These scans were preprocessed by bids-mrfparc, and are named as fMRIPrep names them.
The participants' reports, two folders up, show each registration. A result's sidecar says,
under Sources, which of these files it was made from.
"""


@dataclass(frozen=True)
class Product:
    """Files that are made together: a session's anatomy, its lesion's transform, or one run."""

    root: Path
    entities: Entities
    kind: str  # T1w, lesion, bold or asl
    fingerprint: str  # of everything that shapes it

    @classmethod
    def of(cls, root: Path, entities: Entities, kind: str, *inputs: Any) -> "Product":
        fingerprint = hashlib.sha256(json.dumps([__version__, *inputs]).encode()).hexdigest()
        return cls(root, entities, kind, fingerprint)

    @property
    def name(self) -> str:
        return f"{join_entities(self.entities)}_{self.kind}"

    @property
    def record(self) -> Path:
        return Path(f"sub-{self.entities['sub']}", "log", f"{self.name}.json")

    def path(self, ending: str) -> Path:
        """Relative to the root."""
        folders = [f"{key}-{self.entities[key]}" for key in ("sub", "ses") if key in self.entities]
        datatype = {"bold": "func", "asl": "perf"}.get(self.kind, "anat")
        return Path(*folders, datatype, f"{join_entities(self.entities)}_{ending}")

    def file(self, ending: str) -> File:
        return File.parse(self.root / self.path(ending), dataset_name(self.root), self.root)

    def finished(self) -> dict[str, Any] | None:
        """The record, if the product is whole and was made from the present inputs."""
        record = _read(self.root / self.record)
        if record.get("Fingerprint") != self.fingerprint:
            return None
        return record if all((self.root / name).is_file() for name in record["Files"]) else None


def preproc_folders(output_dir: Path) -> list[Path]:
    """Those that exist, in order, and last the one that would come next."""
    parent = output_dir / "derivatives"
    folders = {
        int(match[1] or 1): path
        for path in parent.glob("preproc*")
        if (match := re.fullmatch(r"preproc(?:-([2-9]|[1-9]\d+))?", path.name))
    }
    number = min(set(range(1, len(folders) + 2)) - folders.keys())
    unused = parent / ("preproc" if number == 1 else f"preproc-{number}")
    return [*(folders[number] for number in sorted(folders)), unused]


def dataset_name(root: Path) -> str:
    """The name by which BIDS URIs refer to one of `preproc_folders`."""
    return NAME + root.name.removeprefix("preproc")


def check_folder(root: Path) -> None:
    """Refuse to write among another program's files."""
    path = root / "dataset_description.json"
    if path.exists() and NAME not in str(read_json(path).get("GeneratedBy")):
        cause = "the folder for preprocessed scans holds a dataset that bids-mrfparc did not write."
        raise refusal(cause, "Choose another OUTPUT_DIR.", folder=root)


def describe_preproc(root: Path, sources: Mapping[str, Path]) -> None:
    """Write the folder's description. `sources` has the root of each dataset, by its name."""
    links = {name: path.as_uri() for name, path in {**sources, dataset_name(root): root}.items()}
    description = {
        "Name": "Scans preprocessed by bids-mrfparc",
        "BIDSVersion": "1.11.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": NAME, "Version": __version__}],
    }
    with adding(root, TOP) as stage:
        links = _read(root / "dataset_description.json").get("DatasetLinks", {}) | links
        write_json(stage / "dataset_description.json", description | {"DatasetLinks": links})
        write_text(stage / "README", _README)
        write_text(stage / ".bidsignore", "\n".join(_IGNORED) + "\n")


@contextmanager
def preprocessing_turn(output_dir: Path, participant: str) -> Iterator[None]:
    """One job at a time chooses a participant's folder, fills it, and makes results from it.

    Only those results tell the next job that it may not replace these products.
    """
    with turn(output_dir, f"preproc-sub-{participant}"):
        for root in preproc_folders(output_dir)[:-1]:
            end_turns(root, f"sub-{participant}_")
        yield


@contextmanager
def producing(
    product: Product, metadata: dict[str, Any], record: dict[str, Any]
) -> Iterator[Bundle]:
    """Stage a product's files, then move them into place. The caller may still add to `record`."""
    root = product.root
    with staging(root, product.name) as stage:
        yield Bundle(stage, metadata)
        files = [path.as_posix() for path in staged_files(stage)]
        content = {"Kind": product.kind, "Entities": product.entities, **metadata, **record}
        content |= {"Fingerprint": product.fingerprint, "Files": files}
        write_json(stage / product.record, content)
        old = _read(root / product.record).get("Files", [])
        both = list(dict.fromkeys(old + files))
        begun = {product.record: content | {"Fingerprint": None, "Files": both}}
        move_in(stage, root, old=map(Path, both), begun=begun)


def products_behind(results: Iterable[Record]) -> list[dict[str, Any]]:
    """The records of what some results were made from: anatomy, then lesions' scans, then runs.

    Each gains its own "Path", and that of its "Pictures".
    """
    sources, folders = set(), set()
    for result in results:
        sources |= set(result.content.get("Sources", []))
        folders |= {(root, result.participant) for root in preproc_folders(result.root)}
    found = []
    for root, participant in sorted(folders):
        paths = sorted((root / f"sub-{participant}" / "log").glob("sub-*.json"))
        records = {path: record for path in paths if (record := _read(path))}
        cited = [
            path
            for path, record in records.items()
            if any(f"bids:{dataset_name(root)}:{file}" in sources for file in record["Files"])
        ]
        anatomies = {records[path].get("Anatomy") for path in cited}
        found += [
            record | {"Path": path, "Pictures": path.with_suffix(".npz")}
            for path, record in records.items()
            if path in cited or path.stem in anatomies
        ]
    return sorted(found, key=lambda record: ("T1w", "lesion", "bold", "asl").index(record["Kind"]))


def native_image(grid: Grid, data: np.ndarray) -> nib.Nifti1Image:
    """Like `Grid.image`, for a grid that is in no template."""
    image = grid.image(data)
    image.set_sform(image.affine, "scanner")
    image.set_qform(image.affine, "scanner")
    return image


def _read(path: Path) -> dict[str, Any]:
    """A damaged record is as good as none: the product is made again."""
    with suppress(InputError):
        content = read_json(path)
        if path.name == "dataset_description.json" or isinstance(content.get("Files"), list):
            return content
    return {}
