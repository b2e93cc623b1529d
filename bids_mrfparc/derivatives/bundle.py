"""Writes the files of one result, each with its sidecar."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any
from zipfile import ZIP_DEFLATED, ZipFile

import nibabel as nib
import numpy as np

from bids_mrfparc.spaces.domain import Domain
from bids_mrfparc.spaces.grid import Grid

from .files import Columns, atomic, write_image, write_json, write_table
from .maps import Legend, write_layers, write_map


def describe(columns: dict[str, str]) -> dict[str, Any]:
    """A table's sidecar entries, from the description of each column."""
    return {name: {"Description": text} for name, text in columns.items()}


class Bundle:
    """Files under `root`, whose sidecars share `metadata`."""

    def __init__(self, root: Path, metadata: dict[str, Any]) -> None:
        self.root = root
        self.metadata = metadata
        self.files: list[str] = []

    def image(self, path: Path, image: nib.Nifti1Image, **metadata: Any) -> None:
        write_image(self._add(path), image)
        zooms = " x ".join(f"{zoom:.3g}" for zoom in image.header.get_zooms()[:3])
        self.sidecar(path, Resolution=f"{zooms} mm", **metadata)

    def map(
        self,
        stem: Path,
        domain: Domain,
        values: np.ndarray,
        legend: Legend | None = None,
        **metadata: Any,
    ) -> None:
        """`stem` has no extension, since that depends on the domain."""
        self._describe(stem, domain, write_map(self.root / stem, domain, values, legend), metadata)

    def layers(
        self,
        stem: Path,
        domain: Domain,
        names: Sequence[str],
        layers: Iterator[np.ndarray],
        **metadata: Any,
    ) -> None:
        written = write_layers(self.root / stem, domain, names, layers)
        self._describe(stem, domain, written, metadata | {"LabelMap": list(names)})

    def table(self, path: Path, columns: Columns, **metadata: Any) -> None:
        """With no `metadata`, the table shares the sidecar of the image of the same name."""
        write_table(self._add(path), columns)
        if metadata:
            self.sidecar(path, **metadata)

    def arrays(self, path: Path, arrays: dict[str, Any]) -> None:
        """An .npz file. NumPy's own compression takes several times as long, to save little."""
        with (
            atomic(self._add(path)) as stream,
            ZipFile(stream, "w", ZIP_DEFLATED, compresslevel=1) as archive,
        ):
            for name, values in arrays.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                    np.save(entry, values)

    def sidecar(self, path: Path, **metadata: Any) -> None:
        write_json(
            self._add(path.with_name(path.name.partition(".")[0] + ".json")),
            self.metadata | metadata,
        )

    def _describe(
        self, stem: Path, domain: Domain, written: list[Path], metadata: dict[str, Any]
    ) -> None:
        self.files += [path.name for path in written]
        if isinstance(domain, Grid):
            metadata = {
                "Resolution": " x ".join(f"{zoom:.3g}" for zoom in domain.zooms) + " mm",
                **metadata,
            }
        else:
            metadata = {"Density": f"{domain.n_vertices:,} vertices in each hemisphere", **metadata}
        # Each hemisphere's file gets a sidecar, and so does the table that their labels share.
        shared = [stem.name] if stem.name.endswith("_dseg") else []
        for name in dict.fromkeys([*shared, *(path.name.partition(".")[0] for path in written)]):
            self.sidecar(stem.with_name(name), **metadata)

    def _add(self, path: Path) -> Path:
        self.files.append(path.name)
        return self.root / path
