"""Small ASL inputs with a known truth."""

import numpy as np
from nibabel.affines import from_matvec

from bids_mrfparc.analyses.cvr.methods.baseline import Baseline
from bids_mrfparc.analyses.cvr.methods.ising import log_partition
from bids_mrfparc.analyses.cvr.methods.likelihood import Likelihood
from bids_mrfparc.analyses.cvr.methods.noise import estimate_noise
from bids_mrfparc.analyses.cvr.methods.priors import Scales, starting_state, weak_prior
from bids_mrfparc.derivatives.files import write_image
from bids_mrfparc.methods.graph import adjacency, voxel_edges
from bids_mrfparc.simulate.asl import paper_design, simulate_asl, write_asl
from bids_mrfparc.simulate.cohort import describe_dataset
from bids_mrfparc.spaces.grid import Grid
from tests.plain_jde import whitened

GRID = Grid.of((12, 10, 4), from_matvec(np.diag([4.0, 4, 4]), [20, -40, 40]))
NORMAL = np.array([15.0, 4.0, 10.0])  # BOLD, perfusion and baseline levels, for a signal of 1,000


def box_graph(shape):
    return adjacency(*voxel_edges(np.ones(shape, bool), np.ones(3)), np.prod(shape))


def start_chain(series, design, graph, rng):
    """What the sampler starts from, and the first arguments of its plain version."""
    noise = estimate_noise(series, design, graph)
    likelihood = Likelihood.of(series, design, noise, graph)
    perfusion = Baseline.of(series, design, noise).mean_perfusion
    scales = Scales(NORMAL[:2], NORMAL[2])
    prior = weak_prior(likelihood, noise, perfusion, scales, log_partition(graph, rng))
    y, f = whitened(series, design, noise, likelihood.bases)
    plain_model = y, f, likelihood.data.noise, noise.patterns, graph
    return likelihood, prior, starting_state(likelihood, prior), plain_model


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
    """A participant with ASL alone, grey but for the last two rows in y. Returns the series."""
    describe_dataset(root, "Test", "raw")
    describe_dataset(root / "derivatives" / "preproc", "Test", "derivative")
    path = write_asl(root, label, GRID, series, design or paper_design())
    grey = np.indices(GRID.shape)[1] < GRID.shape[1] - 2
    for tissue, mask in (("GM", grey), ("WM", ~grey)):
        name = f"sub-{label}_space-MNI152NLin6Asym_label-{tissue}_probseg.nii.gz"
        write_image(path.parents[1] / "anat" / name, GRID.image(mask.astype(np.float32)))
    return path
