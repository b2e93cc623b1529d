"""The folder derivatives/preproc. Each product in it counts only while its record is there, and fits its inputs."""

import hashlib
import json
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
from bids_mrfparc.spaces.grid import Grid

from .bundle import Bundle
from .files import staging, write_json, write_text
from .records import Record

NAME = "bids-mrfparc-preproc"

_IGNORED = ("log", "*_xfm.*", "*_timeseries.*", "*_boldref.*", "*_aslref.*", "**/perf/*_mask.*")
_README = """\
These scans were preprocessed by bids-mrfparc, and are named as fMRIPrep names them.
There was no field-map correction. The participants' reports, two folders up, show each registration.
"""


@dataclass(frozen=True)
class Product:
    """Files that are made together: a session's anatomy, its lesion mask, or one run."""

    root: Path
    entities: Entities
    kind: str  # T1w, lesion, bold or asl
    fingerprint: str  # of everything that shapes it

    @classmethod
    def of(cls, root: Path, entities: Entities, kind: str, *inputs: Any) -> "Product":
        return cls(
            root,
            entities,
            kind,
            hashlib.sha256(json.dumps([__version__, *inputs]).encode()).hexdigest(),
        )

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
        return File.parse(self.root / self.path(ending), NAME, self.root)

    def finished(self) -> dict[str, Any] | None:
        """The record, if the product is whole and was made from the present inputs."""
        record = _read(self.root / self.record)
        fits = record.get("Fingerprint") == self.fingerprint
        return (
            record
            if fits and all((self.root / name).is_file() for name in record["Files"])
            else None
        )


def preproc_folder(output_dir: Path) -> Path:
    return output_dir / "derivatives" / "preproc"


def check_folder(root: Path) -> None:
    """Refuse to write among another program's files."""
    path = root / "dataset_description.json"
    if path.exists() and NAME not in str(read_json(path).get("GeneratedBy")):
        cause = "the folder for preprocessed scans holds a dataset that bids-mrfparc did not write."
        raise refusal(cause, "Choose another OUTPUT_DIR.", folder=root)


def describe_preproc(root: Path, sources: Mapping[str, Path]) -> None:
    """Write the folder's description. `sources` has the root of each dataset, by its name."""
    links = _read(root / "dataset_description.json").get("DatasetLinks", {})
    description = {
        "Name": "Scans preprocessed by bids-mrfparc",
        "BIDSVersion": "1.11.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": NAME, "Version": __version__}],
        "DatasetLinks": links
        | {name: path.as_uri() for name, path in {**sources, NAME: root}.items()},
    }
    write_json(root / "dataset_description.json", description)
    write_text(root / "README", _README)
    write_text(root / ".bidsignore", "\n".join(_IGNORED) + "\n")


@contextmanager
def producing(
    product: Product, metadata: dict[str, Any], record: dict[str, Any]
) -> Iterator[Bundle]:
    """Stage a product's files, then move them into place, the record last. The caller may still add to `record`."""
    root = product.root
    with staging(root, f"sub-{product.entities['sub']}") as stage:
        yield Bundle(stage, metadata)
        files = sorted(
            (path.relative_to(stage) for path in stage.glob("sub-*/**/*.*") if path.is_file()),
            key=_is_main,
        )
        content = {"Kind": product.kind, "Entities": product.entities, **metadata, **record}
        content |= {
            "Fingerprint": product.fingerprint,
            "Files": [path.as_posix() for path in files],
        }
        write_json(stage / product.record, content)

        old = [Path(name) for name in _read(root / product.record).get("Files", [])]
        (root / product.record).unlink(missing_ok=True)
        # Other programs know nothing of records. For them, the main image goes first and comes back last.
        for path in sorted({*old, *files}, key=_is_main, reverse=True):
            if not path.is_absolute() and ".." not in path.parts:
                (root / path).unlink(missing_ok=True)
        for path in [*files, product.record]:
            (root / path).parent.mkdir(parents=True, exist_ok=True)
            (stage / path).replace(root / path)


def products_behind(results: Iterable[Record]) -> list[dict[str, Any]]:
    """The records of what some results were made from: anatomy first, then lesion masks, then runs."""
    sources, folders = set(), set()
    for result in results:
        sources |= set(result.content.get("Sources", []))
        folders.add(preproc_folder(result.root) / f"sub-{result.participant}" / "log")
    paths = {
        path.stem: path for folder in sorted(folders) for path in sorted(folder.glob("sub-*.json"))
    }
    records = {name: record for name, path in paths.items() if (record := _read(path))}
    used = {
        name
        for name, r in records.items()
        if any(f"bids:{NAME}:{file}" in sources for file in r["Files"])
    }
    used |= {records[name].get("Anatomy", "") for name in used}
    found = [
        record | {"Pictures": paths[name].with_suffix(".npz")}
        for name, record in records.items()
        if name in used
    ]
    return sorted(found, key=lambda record: ("T1w", "lesion", "bold", "asl").index(record["Kind"]))


def native_image(grid: Grid, data: np.ndarray) -> nib.Nifti1Image:
    """Like `Grid.image`, for a grid that is in no template."""
    image = grid.image(data)
    image.set_sform(image.affine, "scanner")
    image.set_qform(image.affine, "scanner")
    return image


def _is_main(path: Path) -> bool:
    return "_desc-preproc_" in path.name and path.suffix == ".gz"


def _read(path: Path) -> dict[str, Any]:
    """A damaged record is as good as none: the product is made again."""
    with suppress(InputError):
        content = read_json(path)
        if path.name == "dataset_description.json" or isinstance(content.get("Files"), list):
            return content
    return {}
