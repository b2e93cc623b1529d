"""The bundled atlases and users' label files, and their labels on a run's grid."""

import colorsys
import hashlib
import logging
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bids_mrfparc.errors import refusal
from bids_mrfparc.formats.images import open_volume
from bids_mrfparc.formats.lookup import Lookup, read_lookup
from bids_mrfparc.formats.names import Entities, File
from bids_mrfparc.formats.sidecars import read_json
from bids_mrfparc.formats.surfaces import LABELS, read_surface_labels

from .catalogue import AUTHORS_YEO, SCHAEFER, atlas_files
from .grid import Grid, Volume
from .templates import BUNDLED, BUNDLED_SPACE, FETCH_FIX

log = logging.getLogger(__name__)

MAX_LABELS = 2000
RIBBON = "Yeo17Ribbon"
# The number of networks in each.
BUNDLED_ATLASES = {"Yeo17": 17, "Yeo7": 7, RIBBON: 17}
NAMED_ATLASES = (*BUNDLED_ATLASES, AUTHORS_YEO, *SCHAEFER)


@dataclass(frozen=True)
class Atlas:
    """A label file, with a name and a colour for each of its labels `ids`, which ascend."""

    name: str
    path: Path
    space: str | None  # None if the file does not say: it is then taken to be each run's
    entities: Entities
    description: dict[str, Any]
    checksum: str
    ids: np.ndarray
    names: tuple[str, ...]
    colors: tuple[str, ...]
    n_vertices: int = 0  # in each hemisphere, for an atlas on a surface

    @property
    def whole_cortex(self) -> bool:
        """Whether its labels may spread to wherever the patient has cortex."""
        return self.name in BUNDLED_ATLASES and self.name != RIBBON

    @property
    def motor(self) -> list[int]:
        """The somatomotor networks, known by their names."""
        pattern = re.compile(r"som(ato)?[ _-]?mot|sensorimotor", re.IGNORECASE)
        return [
            int(i) for i, name in zip(self.ids, self.names, strict=True) if pattern.search(name)
        ]

    def find(self, label: str) -> int:
        """The number of a network that a user gave by number or by name."""
        for index, name in zip(self.ids, self.names, strict=True):
            if label.lower() in (str(index), name.lower()):
                return int(index)
        choices = ", ".join(
            f"{i} {name}" for i, name in zip(self.ids[:20], self.names, strict=False)
        )
        raise refusal(
            f"the atlas has no network {label!r}.", "Give a number or a name.", networks=choices
        )


def open_atlas(name: str, labels_file: Path | None = None) -> Atlas:
    """An atlas by its name or its file."""
    known = next((known for known in NAMED_ATLASES if known.lower() == name.lower()), None)
    path, beside, description = _locate(known) if known else (Path(name).absolute(), None, {})
    if not path.exists() and not path.is_symlink():
        if known:
            raise refusal(f"the atlas {known} has not been fetched.", FETCH_FIX, looked_for=path)
        choices = ", ".join([*BUNDLED_ATLASES, AUTHORS_YEO, "Schaefer100 to Schaefer1000"])
        fix = f"Give a label file, or one of {choices}."
        raise refusal(f"the atlas {name!r} is neither a known name nor a file.", fix)
    description = description or {
        "Name": known or path.name,
        "License": "Not known: see the atlas's source.",
    }

    file = File.parse(path)
    on_surface = path.name.lower().endswith(LABELS)
    stem = re.sub(r"(?i)^[lr]h\.|(\.(nii|gz|bz2|zst|mg[hz]|gii|d?label|annot))+$", "", path.name)
    entities = {"atlas": file.get("atlas") or known or stem, "seg": file.get("seg") or ""}
    entities = {
        key: re.sub(r"[^A-Za-z0-9]", "", value)[:60] or "custom"
        for key, value in entities.items()
        if value
    }
    labels, own_names = read_surface_labels(path) if on_surface else (read_labels(path).data, {})
    ids = np.unique(labels[labels > 0])
    if not 0 < len(ids) <= MAX_LABELS:
        cause = f"the atlas has {len(ids):,} labels. It needs from 1 to {MAX_LABELS:,}."
        raise refusal(cause, "Check that it is a label image.", file=path)

    beside = beside or path.with_name(stem + ".tsv")
    table = labels_file or (beside if beside.exists() else None)
    lookup = read_lookup(table) if table else own_names
    if table and (unnamed := sum(int(i) not in lookup for i in ids)):
        log.warning("%s has no row for %d of the atlas's %d labels.", table.name, unnamed, len(ids))
    names, colors = zip(*(_look_up(lookup, int(i)) for i in ids), strict=True)
    if on_surface:
        content, space, n_vertices = labels.tobytes(), None, len(labels) // 2
    else:
        content, n_vertices = path.read_bytes(), 0
        space = BUNDLED_SPACE if known else file.get("space") or file.get("tpl")
    checksum = hashlib.sha256(content).hexdigest()[:16]
    return Atlas(
        known or path.name,
        path,
        space,
        entities,
        description,
        checksum,
        ids,
        names,
        colors,
        n_vertices,
    )


def _locate(name: str) -> tuple[Path, Path | None, dict[str, Any]]:
    """A named atlas's labels, names and description."""
    stem = BUNDLED / f"tpl-{BUNDLED_SPACE}_atlas-Yeo2011_seg-{BUNDLED_ATLASES.get(name, 17)}n"
    yeo_names = Path(f"{stem}_dseg.tsv")
    if name in BUNDLED_ATLASES:
        ending = "desc-ribbon_dseg" if name == RIBBON else "dseg"
        description = read_json(BUNDLED / "atlas-Yeo2011_description.json")
        return Path(f"{stem}_{ending}.nii.gz"), yeo_names, description
    path, names = atlas_files(name)
    return path, names or yeo_names, {"Name": name, "License": "MIT"}


def resample_atlas(path: Path, warp: np.ndarray | None, grid: Grid) -> np.ndarray:
    """The label at each voxel's centre, in the grid's shape.

    `warp` is from `warp_nodes`. With None, the atlas has the grid's world coordinates.
    """
    labels = read_labels(path)
    found = labels.on(grid) if warp is None else labels.at(warp).reshape(grid.shape)
    return found.astype(np.int32)


def template_cortex() -> Volume:
    """Positive in the default atlas's cortex, for what must not depend on the user's atlas."""
    return read_labels(open_atlas("Yeo17").path)


def read_labels(path: Path) -> Volume:
    """A label image, in the smallest type of integer that holds it."""
    volume = Volume.read(open_volume(path))
    data = volume.data
    if data.dtype.kind == "f":
        data = np.rint(data)
        # Scaled integers miss whole numbers by a little; interpolated labels miss them by a lot.
        if np.abs(data - volume.data).max() > 0.05:
            fix = "Use a label image, resampled by nearest neighbour."
            raise refusal("the atlas holds fractions, which are not labels.", fix, file=path)
    if data.min() < 0 or data.max() > np.iinfo(np.int32).max:
        raise refusal(
            "the atlas holds negative or huge labels.",
            "Number them from 1, with 0 outside.",
            file=path,
        )
    return Volume(data.astype(np.min_scalar_type(int(data.max())), copy=False), volume.grid)


def _look_up(lookup: Lookup, index: int) -> tuple[str, str]:
    name, color = lookup.get(index, ("", None))
    # Steps of the golden ratio keep the hues of nearby labels far apart.
    rgb = colorsys.hsv_to_rgb(
        index * 0.618034 % 1, 0.55 + 0.15 * (index % 3), 0.95 - 0.2 * (index % 2)
    )
    return name or f"label{index}", color or "#" + "".join(f"{int(255 * c):02x}" for c in rgb)
