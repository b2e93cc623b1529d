"""The files of results in the space of the participant's T1w."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bids_mrfparc.formats.images import Image
from bids_mrfparc.formats.names import File
from bids_mrfparc.formats.sidecars import read_json
from bids_mrfparc.spaces.grid import Grid, Volume

from .bundle import Bundle
from .files import read_rows, write_volumes
from .preproc import native_image

_MAPS = ("_dseg.nii.gz", "_probseg.nii.gz", "_statmap.nii.gz")
_LABEL_COLUMNS = ("index", "name", "color")


def is_map(name: str) -> bool:
    """Whether a file is of a kind that is copied onto the T1w."""
    return name.endswith(_MAPS) and "_space-" in name


def native_name(name: str) -> str:
    """The name of a file's copy on the T1w."""
    return re.sub(r"_space-[^_]+", "_space-T1w", re.sub(r"_(res|den|cohort)-[^_]+", "", name))


def write_native(
    bundle: Bundle,
    source: Image,
    grid: Grid,
    volumes: Iterator[np.ndarray],
    interpolation: str,
    t1w: File,
    transform: File,
) -> None:
    """`source` is the map in the template, whose sidecar and label names the copy takes over."""
    path, stem = Path(native_name(source.path.name)), source.path.name.partition(".")[0]
    sidecar, table = (source.path.with_name(f"{stem}.{extension}") for extension in ("json", "tsv"))
    rows = read_rows(table) if table.exists() else []
    # The table's measures count the template's voxels, so they stay there.
    metadata = {
        k: v
        for k, v in (read_json(sidecar) if sidecar.exists() else {}).items()
        if not rows or k not in rows[0]
    }
    metadata |= {
        "Sources": [*metadata.get("Sources", []), t1w.uri, transform.uri],
        "SpatialReference": t1w.uri,
        "ResampledFrom": source.path.name,
        "Interpolation": interpolation,
        "Resolution": " x ".join(f"{zoom:.3g}" for zoom in grid.zooms) + " mm",
    }
    if source.n_volumes == 1:
        bundle.image(path, native_image(grid, next(volumes)))
    else:
        like = native_image(grid, np.zeros(grid.shape, np.uint8))
        write_volumes(
            bundle.root / path,
            like,
            source.n_volumes,
            (np.asarray(grid.image(v).dataobj) for v in volumes),
        )
        bundle.files.append(path.name)
    bundle.sidecar(path, **metadata)
    bundle.files = list(dict.fromkeys(bundle.files))
    if rows:
        columns = {name: [row[name] for row in rows] for name in _LABEL_COLUMNS if name in rows[0]}
        bundle.table(Path(native_name(table.name)), columns)


def write_backdrop(
    bundle: Bundle,
    record_name: str,
    t1w: Volume,
    lesion: np.ndarray,
    upright: np.ndarray,
    warp: tuple[np.ndarray, np.ndarray],
) -> str:
    """What the report draws the maps on. Returns the file's name.

    `upright` turns and scales the head to lie like the template. `warp` is the (x, y, z, 3)
    template coordinates, in mm, of a lattice over the head, and that lattice's affine.
    """
    stem, _, analysis = native_name(record_name).removesuffix(".json").rpartition("_")
    name = f"{stem}_desc-{analysis}_qc.npz"
    arrays = {"t1w": t1w.data, "lesion": lesion, "affine": t1w.grid.affine, "upright": upright}
    arrays |= {"template_mm": warp[0].astype(np.float16), "template_mm_affine": warp[1]}
    bundle.arrays(Path(name), arrays)
    return name
