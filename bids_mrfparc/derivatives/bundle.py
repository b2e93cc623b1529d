"""Writes the files of one result, each with its sidecar."""

from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from .files import Columns, atomic, write_image, write_json, write_table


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

    def table(self, path: Path, columns: Columns, **metadata: Any) -> None:
        """With no `metadata`, the table shares the sidecar of the image of the same name."""
        write_table(self._add(path), columns)
        if metadata:
            self.sidecar(path, **metadata)

    def arrays(self, path: Path, arrays: dict[str, Any]) -> None:
        with atomic(self._add(path)) as stream:
            np.savez_compressed(stream, **arrays)

    def sidecar(self, path: Path, **metadata: Any) -> None:
        write_json(self._add(path.with_name(path.name.partition(".")[0] + ".json")), self.metadata | metadata)

    def _add(self, path: Path) -> Path:
        self.files.append(path.name)
        return self.root / path
