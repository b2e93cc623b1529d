"""Small ASL inputs with a known truth."""

import numpy as np
from nibabel.affines import from_matvec

from bids_mrfparc.derivatives.files import write_image
from bids_mrfparc.methods.graph import adjacency, voxel_edges
from bids_mrfparc.simulate.asl import paper_design, simulate_asl, write_asl
from bids_mrfparc.simulate.cohort import describe_dataset
from bids_mrfparc.spaces.grid import Grid

GRID = Grid.of((12, 10, 4), from_matvec(np.diag([4.0, 4, 4]), [20, -40, 40]))
NORMAL = np.array([15.0, 4.0, 10.0])  # BOLD, perfusion and baseline levels, for a signal of 1,000


def box_graph(shape):
    return adjacency(*voxel_edges(np.ones(shape, bool), np.ones(3)), np.prod(shape))


def box_series(gain=1.0, baseline=1.0, seed=0, design=None):
    """(x, y, z, scans) on GRID. `gain` scales both responses, and `baseline` the perfusion."""
    rng = np.random.default_rng(seed)
    scale = np.stack(
        [np.broadcast_to(value, GRID.shape) for value in (gain, gain, baseline)], -1
    ).reshape(-1, 3)
    levels = NORMAL * scale * rng.normal(1, 0.1, scale.shape)
    return (
        simulate_asl(rng, design or paper_design(), levels)
        .reshape(*GRID.shape, -1)
        .astype(np.float32)
    )


def write_study(root, series, label="01", design=None):
    """A participant with ASL alone, in grey matter but for the last two rows in y. Returns the series' path."""
    describe_dataset(root, "Test", "raw")
    describe_dataset(root / "derivatives" / "preproc", "Test", "derivative")
    path = write_asl(root, label, GRID, series, design or paper_design())
    grey = np.indices(GRID.shape)[1] < GRID.shape[1] - 2
    for tissue, mask in (("GM", grey), ("WM", ~grey)):
        name = f"sub-{label}_space-MNI152NLin6Asym_label-{tissue}_probseg.nii.gz"
        write_image(path.parents[1] / "anat" / name, GRID.image(mask.astype(np.float32)))
    return path
