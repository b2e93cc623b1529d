"""A run's nodes lie on a voxel grid or on a mesh. Most steps need not know which."""

from typing import TypeAlias

import numpy as np

from bids_mrfparc.formats.images import Image
from bids_mrfparc.formats.surfaces import SurfaceImage

from .grid import Grid, Volume
from .mesh import RIBBON_MM, SUPPORT, Mesh, Surface

Domain: TypeAlias = Grid | Mesh
Map: TypeAlias = Volume | Surface


def domain_of(image: Image | SurfaceImage) -> Domain:
    """The grid or mesh that an image's values lie on."""
    return (
        Grid.of(image.shape, image.affine)
        if isinstance(image, Image)
        else Mesh(image.n_vertices, image.stored)
    )


def voxels_of(domain: Domain) -> Grid:
    """The grid on which a domain's lesion and pictures lie."""
    return domain if isinstance(domain, Grid) else SUPPORT


def as_map(values: np.ndarray, domain: Domain) -> Map:
    """Values of the domain's shape, as a map that can be looked up at points."""
    return Volume(values, domain) if isinstance(domain, Grid) else Surface(values, domain)


def as_volume(values: Map) -> Volume:
    """The map itself, or a surface map spread into the voxels around its mesh."""
    return values if isinstance(values, Volume) else values.as_volume()


def lesion_distance(lesion: np.ndarray, domain: Domain) -> np.ndarray:
    """From each node to the centre of the nearest voxel of `lesion`, in mm.

    Infinite if there is none.
    """
    from scipy.ndimage import distance_transform_edt, map_coordinates

    if not lesion.any():
        return np.full(domain.shape, np.inf, np.float32)
    distance = distance_transform_edt(~lesion, voxels_of(domain).zooms).astype(np.float32)
    if isinstance(domain, Grid):
        return distance
    return map_coordinates(
        distance, SUPPORT.position(domain.coordinates()).T, order=1, mode="nearest"
    )


def lesion_on_mesh(distance: np.ndarray) -> np.ndarray:
    """The vertices near enough to the lesion, given their distances to it in mm.

    A vertex stands for the cortex on both sides of it, on a surface that is only an average.
    """
    return distance <= RIBBON_MM
