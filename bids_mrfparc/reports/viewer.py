"""What the NiiVue viewer shows: the brain, and its layers, each as a small NIfTI file."""

import base64
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip
from nibabel.affines import apply_affine, from_matvec

from bids_mrfparc.derivatives.areas import COLORS, VisitAreas
from bids_mrfparc.derivatives.head import Head, rim
from bids_mrfparc.derivatives.summary import Evidence
from bids_mrfparc.spaces.grid import Grid, Volume, bounding_box
from bids_mrfparc.wording import one_line

from .slices import Palette, deepest_point

_NIIVUE = Path(__file__).with_name("niivue")
_FINEST_MM = 1.05
_MARGIN = 3  # voxels


@dataclass(frozen=True)
class Viewer:
    """What viewer.html renders, or the reason that it could not be made."""

    scene: dict[str, Any] = field(default_factory=dict)
    caption: str = ""
    error: str | None = None

    @property
    def library(self) -> str:
        return igzip.decompress((_NIIVUE / "niivue.umd.js.gz").read_bytes()).decode()

    @property
    def licences(self) -> str:
        return "\n".join(path.read_text("utf-8") for path in sorted(_NIIVUE.glob("LICENSE*")))


def make_viewer(mapping: VisitAreas) -> Viewer:
    """If it fails, the page says so in its place."""
    head = mapping.head
    try:
        grid = _display_grid(head)
        start = deepest_point(mapping.lesion) if head.lesion.any() else _middle(grid)
        scene = {
            "brain": _encoded(Volume(head.brain, head.grid).on(grid), grid.affine),
            "layers": _layers(mapping, grid),
            "shape": grid.shape,
            "zooms": grid.zooms.tolist(),
            "toVoxels": np.linalg.inv(grid.affine).tolist(),
            "upright": head.upright.tolist(),
            "start": start.tolist(),
            "measured": "" if head.kind == "T1w" else " (in the template)",
        }
    except Exception as error:
        return Viewer(error=f"{type(error).__name__}: {one_line(error)}")
    return Viewer(scene, f"The {head.kind}, brain only.")


def _display_grid(head: Head) -> Grid:
    """The head's own voxels around the brain, thinned to about 1 mm if they are much finer."""
    box = bounding_box((head.brain > 0) | head.lesion)
    step = np.maximum(1, _FINEST_MM // head.grid.zooms).astype(int)
    corner = np.array([part.start for part in box]) - _MARGIN * step
    shape = np.array([part.stop - part.start for part in box]) // step + 2 * _MARGIN
    return Grid.of(tuple(shape), head.grid.affine @ from_matvec(np.diag(step), corner))


def _middle(grid: Grid) -> np.ndarray:
    return apply_affine(grid.affine, np.array(grid.shape) // 2)


def _layers(mapping: VisitAreas, grid: Grid) -> list[dict[str, Any]]:
    """From the bottom up."""
    layers = []
    if networks := mapping.networks():
        labels, legend = networks
        numbers = Palette(np.asarray(legend.ids), legend.colors).index(labels.on(grid))
        small = Volume(numbers.astype(np.min_scalar_type(len(legend.ids))), grid)
        described = {"names": list(legend.names), "colors": list(legend.colors)}
        layers.append(_layer("networks", small, grid) | described | {"shown": not mapping.chosen})
    for name, patches in mapping.chosen.items():
        by_task = [patch.hemisphere for patch in patches if patch.area.evidence == Evidence.TASK]
        layers.append(_layer(name, mapping.percent(name), grid) | {"taskSides": by_task})
    if mapping.head.lesion.any():
        inside = mapping.lesion.on(grid)
        layers.append(_layer("lesion", Volume(inside.astype(np.uint8) + rim(inside), grid), grid))
    return layers


def _layer(name: str, volume: Volume, grid: Grid) -> dict[str, Any]:
    """Only the box around its values is kept. `corner` is where that lies on the grid."""
    data = volume.on(grid)
    box = bounding_box(data) if data.any() else (slice(0, 2),) * 3
    return {
        "name": name,
        "colors": [COLORS[name]] if name in COLORS else [],
        "shown": True,
        "image": _encoded(data[box], np.eye(4)),
        "shape": data[box].shape,
        "corner": [part.start for part in box],
    }


def _encoded(data: np.ndarray, affine: np.ndarray) -> str:
    content = nib.Nifti1Image(data, affine).to_bytes()
    return base64.b64encode(igzip.compress(content, compresslevel=2, mtime=0)).decode()
