"""The bundled priors, and the step that places them on a grid or a mesh."""

import hashlib
from dataclasses import dataclass
from functools import cache

import numpy as np

from bids_mrfparc.spaces.atlas import read_labels, resample_atlas
from bids_mrfparc.spaces.domain import Domain
from bids_mrfparc.spaces.mesh import Mesh
from bids_mrfparc.spaces.templates import BUNDLED, BUNDLED_SPACE

from .methods.pairs import Pairs, mirror_pairs

NETWORKS, REGIONS = (
    BUNDLED / "language" / f"tpl-{BUNDLED_SPACE}_atlas-language_seg-{name}_dseg.nii.gz"
    for name in ("networks", "regions")
)
# In Kong's numbering. Hearing, movement and vision come last.
N_NETWORKS, LANGUAGE, FIRST_SENSORY = 17, 4, 12


@dataclass(frozen=True)
class Priors:
    """Maps have the domain's shape."""

    networks: np.ndarray  # with a margin around the cortex
    regions: np.ndarray  # 1 frontal, 2 temporal
    cortex: np.ndarray
    pairs: Pairs  # of flat indices

    @property
    def areas(self) -> np.ndarray:
        """True wherever either prior expects language."""
        return self.cortex & ((self.networks == LANGUAGE) | (self.regions > 0))


def place_priors(cortex: np.ndarray | None, warp: np.ndarray | None, domain: Domain) -> Priors:
    """`cortex` is positive at a grid's cortical voxels. A mesh is all cortex, and needs none."""
    if isinstance(domain, Mesh):
        points = domain.coordinates() if warp is None else warp
        networks, regions = (
            read_labels(path).at(points).reshape(domain.shape) for path in (NETWORKS, REGIONS)
        )
    else:
        networks, regions = (resample_atlas(path, warp, domain) for path in (NETWORKS, REGIONS))
    in_cortex = networks > 0
    if cortex is not None:
        in_cortex &= cortex > 0
    nodes = np.flatnonzero(in_cortex & (regions > 0))
    pairs = mirror_pairs(nodes, domain.coordinates(nodes), regions.flat[nodes] - 1)
    return Priors(networks, regions, in_cortex, pairs)


def cortex_networks(priors: Priors) -> np.ndarray:
    """The networks as an atlas: 0 outside the cortex."""
    return priors.networks * priors.cortex


@cache
def checksum() -> str:
    return hashlib.sha256(NETWORKS.read_bytes() + REGIONS.read_bytes()).hexdigest()[:16]
