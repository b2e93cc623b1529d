"""The reader for runs and labels on a surface: CIFTI, GIFTI and FreeSurfer's annotations.

Values cover every vertex of the left hemisphere and then of the right.
"""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np

from bids_mrfparc.errors import InputError, refusal
from bids_mrfparc.wording import one_line

from .images import MAX_VOLUMES, damaged
from .lookup import Lookup
from .text import open_input

SERIES = (".dtseries.nii", ".func.gii")
LABELS = (".dlabel.nii", ".label.gii", ".annot")
CORTEX = ("CIFTI_STRUCTURE_CORTEX_LEFT", "CIFTI_STRUCTURE_CORTEX_RIGHT")
# By the number of vertices in a hemisphere.
MESHES = {32_492: "fsLR", 10_242: "fsaverage5", 40_962: "fsaverage6", 163_842: "fsaverage"}

_HEMISPHERE = re.compile(r"(?<![A-Za-z0-9])(lh|rh|L|R)(?=[._])")
_OTHER_SIDE = {"lh": "rh", "rh": "lh", "L": "R", "R": "L"}
_NO_LABEL = re.compile(r"unknown|medial.?wall|background|^\?+$|^none$", re.IGNORECASE)


@dataclass(frozen=True)
class SurfaceImage:
    """A CIFTI file or a pair of GIFTI files, whose headers have been checked."""

    paths: tuple[Path, ...]
    n_vertices: int  # in each hemisphere
    n_volumes: int
    tr: float = 0.0
    stored: np.ndarray | None = None  # the vertices that a CIFTI file holds

    @property
    def path(self) -> Path:
        return self.paths[0]


def open_surface(path: Path) -> SurfaceImage:
    """`path` is a CIFTI file, or the GIFTI file of either hemisphere."""
    image = _open_gifti(both_hemispheres(path)) if path.suffix == ".gii" else _open_cifti(path)
    _check_mesh(image.n_vertices, path)
    if image.n_volumes > MAX_VOLUMES:
        cause = f"an image declares {image.n_volumes:,} volumes. The limit is {MAX_VOLUMES:,}."
        raise refusal(
            cause, "If the header is right, split the run. If not, copy the file again.", file=path
        )
    return image


def read_surface(image: SurfaceImage) -> np.ndarray:
    """(vertices, volumes). Vertices that the file lacks are 0."""
    values = np.zeros((2, image.n_vertices, image.n_volumes), np.float32)
    if image.stored is None:
        for path, side in zip(image.paths, values, strict=True):
            with _reading(path):
                side[...] = np.column_stack(
                    [array.data for array in nib.load(path).darrays]
                ).reshape(side.shape)
    else:
        with _reading(image.path):
            cifti = nib.load(image.path)
            for name, columns, model in cifti.header.get_axis(1).iter_structures():
                if name in CORTEX:
                    values[CORTEX.index(name), model.vertex] = cifti.dataobj[:, columns].T
    return values.reshape(-1, image.n_volumes)


def read_surface_labels(path: Path) -> tuple[np.ndarray, Lookup]:
    """Each vertex's label, 0 on the medial wall, and the labels' names and colours."""
    if path.suffix == ".nii":
        values = read_surface(open_surface(path))[:, 0]
        return _without_wall(values, dict(nib.load(path).header.get_axis(0).label[0]), path)
    (left, lookup), (right, other) = (_one_side(side) for side in both_hemispheres(path))
    _check_mesh(len(left) if len(left) == len(right) else 0, path)
    each_counts_from_1 = any(lookup[k][0] != other[k][0] for k in lookup.keys() & other.keys())
    if each_counts_from_1:
        offset = max(lookup)
        right = np.where(right > 0, right + offset, 0)
        other = {k + offset: entry for k, entry in other.items()}
    return np.concatenate([left, right]), other | lookup


def both_hemispheres(path: Path) -> tuple[Path, Path]:
    """The left and the right file, given either."""
    marks = list(_HEMISPHERE.finditer(path.name))
    marks = [mark for mark in marks if path.name[: mark.start()].endswith("hemi-")] or marks
    if not marks:
        cause = "the name of a surface file does not give its hemisphere."
        raise refusal(cause, "Name the two files with hemi-L and hemi-R, or lh and rh.", file=path)
    mark = marks[0]
    other = path.with_name(
        path.name[: mark.start()] + _OTHER_SIDE[mark[0]] + path.name[mark.end() :]
    )
    if not other.exists() and not other.is_symlink():
        raise refusal(
            "a surface file has no partner for the other hemisphere.",
            "Add it.",
            file=path,
            looked_for=other,
        )
    return (path, other) if mark[0] in ("lh", "L") else (other, path)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    open_input(path).close()
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # The XML, base64 and zlib readers each have errors of their own.
        raise damaged(path, one_line(error)[:200] or "it is not a surface file") from None


def _check_mesh(n_vertices: int, path: Path) -> None:
    if n_vertices not in MESHES:
        raise refusal(
            "a surface file is not on a supported mesh.",
            "Resample both hemispheres to fsLR-32k, fsaverage5, fsaverage6 or fsaverage.",
            file=path,
        )


def _open_cifti(path: Path) -> SurfaceImage:
    with _reading(path):
        cifti = nib.load(path)
        rows, columns = (cifti.header.get_axis(i) for i in (0, 1))
        size = len(rows) * len(columns) * cifti.get_data_dtype().itemsize
        if cifti.dataobj.offset + size > path.stat().st_size:
            raise damaged(path, "its header declares more data than the file could hold")
        left, right = (columns.nvertices.get(name, 0) for name in CORTEX)
        stored = np.concatenate(
            [columns.vertex[columns.name == name] + i * left for i, name in enumerate(CORTEX)]
        )
        # Nipype gzips each step's arguments, which takes half a second for these in 64 bits.
        stored = stored.astype(np.int32)
        return SurfaceImage(
            (path,), left if left == right else 0, len(rows), getattr(rows, "step", 0.0), stored
        )


def _open_gifti(paths: tuple[Path, Path]) -> SurfaceImage:
    """The sizes are near the top of the XML, so that the data need not be decoded."""
    sizes = []
    for path, wrong in zip(paths, (b"CortexRight", b"CortexLeft"), strict=True):
        with open_input(path) as stream:
            start = stream.read(2**21).partition(b"<Data>")[0]
        count, rows, columns = (
            re.search(rb'%s="(\d+)"' % key, start) for key in (b"DataArrays", b"Dim0", b"Dim1")
        )
        if not count or not rows:
            raise damaged(path, "it does not start with a GIFTI header")
        if wrong in start:
            raise refusal(
                "a surface file's name and header give different hemispheres, "
                "so left and right cannot be told.",
                "Correct the one that is wrong.",
                file=path,
            )
        sizes.append((int(rows[1]), int(count[1]) * max(int(columns[1]) if columns else 1, 1)))
    if sizes[0] != sizes[1]:
        raise refusal(
            "the two hemispheres differ in vertices or volumes.",
            "Make them again.",
            files=list(paths),
        )
    return SurfaceImage(paths, *sizes[0])


def _one_side(path: Path) -> tuple[np.ndarray, Lookup]:
    with _reading(path):
        if path.suffix == ".annot":
            values, colors, names = nib.freesurfer.read_annot(path)
            table = {k: (name.decode(), colors[k] / 255) for k, name in enumerate(names)}
            # Here the first row can be a region.
            if 0 in values and not _NO_LABEL.search(table[0][0]):
                values, table = values + 1, {k + 1: entry for k, entry in table.items()}
        else:
            gifti = nib.load(path)
            values = gifti.darrays[0].data.ravel()
            table = {
                entry.key: (getattr(entry, "label", None) or "", entry.rgba)
                for entry in gifti.labeltable.labels
            }
    return _without_wall(values, table, path)


def _without_wall(values: np.ndarray, table: dict, path: Path) -> tuple[np.ndarray, Lookup]:
    if (values % 1 != 0).any():
        raise refusal(
            "the atlas holds fractions, which are not labels.", "Use a label file.", file=path
        )
    wall = [k for k, (name, _) in table.items() if k <= 0 or _NO_LABEL.search(name)]
    lookup: Lookup = {
        int(k): (
            name,
            None if rgba[0] is None else "#" + "".join(f"{round(255 * c):02x}" for c in rgba[:3]),
        )
        for k, (name, rgba) in table.items()
        if k not in wall
    }
    return np.where(np.isin(values, wall) | (values < 0), 0, values).astype(np.int32), lookup
