"""Maps on a grid or a mesh, as NIfTI, CIFTI or a pair of GIFTI files. Stems have no extension."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np
from nibabel import cifti2, gifti

from bids_mrfparc.formats.images import Image, open_image, stream_volumes
from bids_mrfparc.formats.surfaces import CORTEX, SurfaceImage, open_surface, read_surface
from bids_mrfparc.spaces.domain import Domain, Map, domain_of
from bids_mrfparc.spaces.grid import Grid, Volume
from bids_mrfparc.spaces.mesh import Mesh, Surface

from .files import atomic, write_image, write_volumes


class Legend(NamedTuple):
    """The number, name and #rrggbb colour of each label."""

    ids: Sequence[int] | np.ndarray
    names: Sequence[str]
    colors: Sequence[str]


def write_map(
    stem: Path, domain: Domain, values: np.ndarray, legend: Legend | None = None
) -> list[Path]:
    """One value a node; labels, if there is a `legend`."""
    if isinstance(domain, Mesh):
        return _write_surface(stem, domain, values[None], [stem.name.rpartition("_")[2]], legend)
    write_image(path := Path(f"{stem}.nii.gz"), domain.image(values))
    return [path]


def write_layers(
    stem: Path, domain: Domain, names: Sequence[str], layers: Iterator[np.ndarray]
) -> list[Path]:
    """One map for each name."""
    if isinstance(domain, Mesh):
        return _write_surface(
            stem, domain, np.array([layer.astype(np.float32) for layer in layers]), names, None
        )
    volumes = (np.asanyarray(domain.image(layer).dataobj) for layer in layers)
    write_volumes(
        path := Path(f"{stem}.nii.gz"),
        domain.image(np.zeros(domain.shape, np.float32)),
        len(names),
        volumes,
    )
    return [path]


def open_map(stem: Path) -> Image | SurfaceImage:
    """The header of a stored map, in whichever of the formats it has."""
    left = _of_hemisphere(stem, "L")
    for path in map(
        Path, (f"{stem}.dlabel.nii", f"{stem}.dscalar.nii", f"{left}.label.gii", f"{left}.func.gii")
    ):
        if path.exists():
            return open_surface(path)
    return open_image(Path(f"{stem}.nii.gz"))


def read_layers(stem: Path) -> Iterator[Map]:
    """Each volume, or each column on a mesh, in turn."""
    image = open_map(stem)
    if isinstance(image, Image):
        return (Volume.of(volume, image.affine) for volume in stream_volumes(image))
    mesh = domain_of(image)
    assert not isinstance(mesh, Grid)
    return (Surface(layer, mesh) for layer in read_surface(image).T)


def read_map(stem: Path) -> Map:
    """The one map of a file, in RAS order or on its mesh."""
    return list(read_layers(stem))[0]  # noqa: RUF015 (reading to the end checks the file)


def _of_hemisphere(stem: Path, side: str) -> Path:
    return stem.with_name(
        re.sub(r"(?=_(space|atlas|label|desc)-)", f"_hemi-{side}", stem.name, count=1)
    )


def _write_surface(
    stem: Path, mesh: Mesh, layers: np.ndarray, names: Sequence[str], legend: Legend | None
) -> list[Path]:
    table = {0: ("???", (0.0, 0.0, 0.0, 0.0))}
    for index, name, color in zip(*legend, strict=True) if legend else []:
        red, green, blue = (channel / 255 for channel in bytes.fromhex(color[1:]))
        table[int(index)] = name, (red, green, blue, 1.0)
    if mesh.stored is not None:
        side, vertex = np.divmod(mesh.stored, mesh.n_vertices)
        left, right = (
            cifti2.BrainModelAxis.from_surface(vertex[side == i], mesh.n_vertices, name)
            for i, name in enumerate(CORTEX)
        )
        rows = cifti2.LabelAxis(list(names), table) if legend else cifti2.ScalarAxis(list(names))
        image = nib.Cifti2Image(layers[:, mesh.stored].astype(np.float32), (rows, left + right))
        image.nifti_header.set_intent("ConnDenseLabel" if legend else "ConnDenseScalar")
        files = {Path(f"{stem}.{'dlabel' if legend else 'dscalar'}.nii"): image}
    else:
        files = {
            Path(f"{_of_hemisphere(stem, side[0])}.{'label' if legend else 'func'}.gii"): _gifti(
                half, names, side, table if legend else None
            )
            for side, half in zip(("Left", "Right"), np.split(layers, 2, axis=1), strict=True)
        }
    for path, content in files.items():
        with atomic(path) as stream:
            stream.write(content.to_bytes())
    return list(files)


def _gifti(
    layers: np.ndarray, names: Sequence[str], side: str, table: dict | None
) -> gifti.GiftiImage:
    image = gifti.GiftiImage(meta=gifti.GiftiMetaData(AnatomicalStructurePrimary=f"Cortex{side}"))
    for name, layer in zip(names, layers, strict=True):
        values, intent = (
            (layer.astype(np.int32), "label") if table else (layer.astype(np.float32), "none")
        )
        image.add_gifti_data_array(gifti.GiftiDataArray(values, intent, meta={"Name": name}))
    for key, (name, rgba) in (table or {}).items():
        image.labeltable.labels.append(entry := gifti.GiftiLabel(key, *rgba))
        entry.label = name
    return image
