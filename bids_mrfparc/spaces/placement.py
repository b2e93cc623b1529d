"""An atlas's labels on a run's grid or mesh."""

import logging

import numpy as np
from scipy.spatial import KDTree

from bids_mrfparc.errors import refusal
from bids_mrfparc.formats.surfaces import MESHES, read_surface_labels

from .atlas import BUNDLED_ATLASES, Atlas, read_labels, resample_atlas
from .domain import Domain
from .mesh import DENSITIES, Mesh, bundled_surfaces
from .templates import fetched

log = logging.getLogger(__name__)

_REACH_MM = 3.0


def place_atlas(atlas: Atlas, warp: np.ndarray | None, domain: Domain) -> np.ndarray:
    """The atlas's label at each voxel or vertex, in the domain's shape. 0 is outside it."""
    if not isinstance(domain, Mesh):
        return resample_atlas(atlas.path, warp, domain)
    if atlas.n_vertices:
        check_mesh(atlas, domain)
        # The first vertices of a fine fsaverage mesh are those of the coarser ones.
        return read_surface_labels(atlas.path)[0].reshape(2, -1)[:, : domain.n_vertices].ravel()
    if atlas.name in BUNDLED_ATLASES:
        size = BUNDLED_ATLASES[atlas.name]
        if domain.name == "fsLR":
            return bundled_surfaces()[f"yeo{size}"].astype(np.int32)
        names = {"atlas": "Yeo2011", "seg": f"{size}n", "den": DENSITIES[domain.name], "hemi": "L"}
        if own := fetched("fsaverage", "dseg", ".label.gii", **names):
            return read_surface_labels(own[0])[0]
    log.warning(
        "The atlas was sampled from its volume onto %s, so its borders can be a few mm off.",
        domain.name,
    )
    volume = read_labels(atlas.path)
    voxels = np.flatnonzero(volume.data)
    points = domain.coordinates() if warp is None else warp
    reach = _REACH_MM + volume.grid.zooms.max() / 2
    nearest = KDTree(volume.grid.coordinates(voxels)).query(points, distance_upper_bound=reach)[1]
    return np.append(volume.data.flat[voxels], 0)[nearest].astype(np.int32)


def check_mesh(atlas: Atlas, mesh: Mesh) -> None:
    """Refuse a surface atlas that cannot be put on this mesh."""
    own = MESHES.get(atlas.n_vertices)
    if own and ((own == "fsLR") != (mesh.name == "fsLR") or atlas.n_vertices < mesh.n_vertices):
        fix = "Resample the atlas to that mesh, or choose other runs with --space."
        raise refusal(f"the atlas is on {own}, and the run on {mesh.name}.", fix, atlas=atlas.path)
