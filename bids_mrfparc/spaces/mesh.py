"""Cortical meshes, with the same interface as a voxel grid.

The left hemisphere's vertices come first.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from importlib.util import find_spec
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial import KDTree

from bids_mrfparc.errors import refusal
from bids_mrfparc.formats.surfaces import MESHES
from bids_mrfparc.methods.graph import edges_among

from .grid import Grid, Volume
from .templates import BUNDLED, FETCH_FIX, fetched

# The 2 mm grid of the bundled space. What belongs to a surface run and needs voxels, such as its
# lesion, lies on it.
SUPPORT = Grid.of((91, 109, 91), from_matvec(2 * np.eye(3), [-90, -126, -72]))
# fsaverage lies in MNI305. This is FreeSurfer's published affine from there to MNI152.
MNI305_TO_MNI152 = np.array(
    [
        [0.9975, -0.0073, 0.0176, -0.0429],
        [0.0146, 1.0009, -0.0024, 1.5496],
        [-0.0130, -0.0093, 0.9971, 1.1840],
        [0, 0, 0, 1],
    ]
)
DENSITIES = {"fsaverage5": "10k", "fsaverage6": "41k", "fsaverage": "164k"}
THICKNESS_MM = 2.5
RIBBON_MM = 3.0


@dataclass(frozen=True)
class Mesh:
    """Both hemispheres, with `n_vertices` each. `stored` has the vertices of a CIFTI file."""

    n_vertices: int  # in each hemisphere
    stored: np.ndarray | None = None  # the vertices that its CIFTI files hold; None for GIFTI

    @property
    def name(self) -> str:
        return MESHES[self.n_vertices]

    @property
    def shape(self) -> tuple[int, ...]:
        return (2 * self.n_vertices,)

    @property
    def voxel_ml(self) -> float:
        return float(_geometry(self.name)[2].mean())

    def sizes(self, nodes: np.ndarray) -> np.ndarray:
        """In ml: each vertex's area on the average surface, times a nominal thickness."""
        return _geometry(self.name)[2][nodes]

    def coordinates(self, nodes: np.ndarray | None = None) -> np.ndarray:
        """(n, 3) points of the mid-thickness surface, in MNI152 mm."""
        points = _geometry(self.name)[0]
        return points if nodes is None else points[nodes]

    def edges(self, nodes: np.ndarray, neighbors: int = 6) -> tuple[np.ndarray, np.ndarray]:
        """The sides of the triangles, whatever `neighbors` is. Each counts 1."""
        edges = edges_among(_geometry(self.name)[1], nodes, self.shape[0])
        return edges, np.ones(len(edges))

    def scatter(self, nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
        result = np.zeros(self.shape, values.dtype)
        result[nodes] = values
        return result


@dataclass(frozen=True)
class Surface:
    """Values on a mesh."""

    data: np.ndarray
    grid: Mesh

    def at(self, points: np.ndarray) -> np.ndarray:
        """The value of the vertex nearest to each point."""
        return self.data[self._tree.query(points)[1]]

    def on(self, grid: Grid | Mesh) -> np.ndarray:
        """On a grid, the voxels within RIBBON_MM of the surface get values."""
        if isinstance(grid, Mesh):
            return self.data if grid.shape == self.grid.shape else self.at(grid.coordinates())
        return np.append(self.data, self.data.dtype.type(0))[
            _nearest_vertices(self.grid.name, grid)
        ]

    def as_volume(self) -> Volume:
        return Volume(self.on(SUPPORT), SUPPORT)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.grid.coordinates())


@cache
def bundled_surfaces() -> dict[str, np.ndarray]:
    """The fsLR-32k group surfaces and Yeo labels of both hemispheres, the left one first."""
    with np.load(BUNDLED / "tpl-fsLR_den-32k_surfaces.npz") as arrays:
        return dict(arrays)


def surface_files(name: str) -> list[list[Path]]:
    """The white and pial surfaces of each hemisphere of an fsaverage mesh."""
    kinds = ("white", "pial")
    if name == "fsaverage5":  # Importing nilearn's loaders would take a second.
        spec = find_spec("nilearn")
        assert spec and spec.origin
        folder = Path(spec.origin).parent / "datasets" / "data" / "fsaverage5"
        return [[folder / f"{kind}_{side}.gii.gz" for kind in kinds] for side in ("left", "right")]
    query = {"den": DENSITIES[name], "extension": ".surf.gii"}
    files = [
        [path for kind in kinds for path in fetched("fsaverage", kind, hemi=side, **query)[:1]]
        for side in "LR"
    ]
    if sum(map(len, files)) < 4:
        raise refusal(
            f"the mesh of {name} has not been fetched.",
            FETCH_FIX + " fsaverage5 and fsLR need no download.",
        )
    return files


@cache
def _geometry(name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points, the edges, and each vertex's size."""
    if name == "fsLR":
        points, faces = (
            bundled_surfaces()["midthickness"].astype(float),
            bundled_surfaces()["faces"].astype(int),
        )
    else:
        sides = [
            [nib.load(path).agg_data(("pointset", "triangle")) for path in pair]
            for pair in surface_files(name)
        ]
        points = apply_affine(
            MNI305_TO_MNI152, np.vstack([(white[0] + pial[0]) / 2 for white, pial in sides])
        )
        faces = np.vstack([sides[0][0][1], sides[1][0][1] + len(points) // 2]).astype(int)
    # The sign of x must give the hemisphere, though the medial walls touch.
    left, right = np.split(points[:, 0], 2)
    points[:, 0] = np.concatenate([np.minimum(left, -0.1), np.maximum(right, 0.1)])

    pairs = np.sort(faces[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2), axis=1)
    edges = np.column_stack(np.divmod(np.unique(pairs @ [len(points), 1]), len(points)))
    a, b, c = points[faces.T]
    areas = np.linalg.norm(np.cross(b - a, c - a), axis=1) / 2
    return (
        points,
        edges,
        np.bincount(faces.ravel(), np.repeat(areas / 3, 3), len(points)) * THICKNESS_MM / 1000,
    )


_NEAREST: dict[tuple[str, tuple[int, ...], bytes], np.ndarray] = {}


def _nearest_vertices(name: str, grid: Grid) -> np.ndarray:
    """For each voxel; one past the last vertex where none is near."""
    if (key := (name, grid.shape, grid.affine.tobytes())) not in _NEAREST:
        found = KDTree(_geometry(name)[0]).query(
            grid.coordinates(), distance_upper_bound=RIBBON_MM
        )[1]
        _NEAREST[key] = found.reshape(grid.shape)
    return _NEAREST[key]
