"""A brain of 30,000 voxels and 180 scans through the command, and the sampler on its own."""

import resource
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from scipy import ndimage
from timing import command, verdict

sys.path.append(str(Path(__file__).parents[1]))

from bids_mrfparc.analyses.cvr.matter import GREY, matter_at
from bids_mrfparc.analyses.cvr.methods import jde
from bids_mrfparc.analyses.cvr.methods.sampler import advance
from bids_mrfparc.simulate.asl import paper_design, simulate_asl, write_asl
from bids_mrfparc.simulate.cohort import describe_dataset
from bids_mrfparc.simulate.patient import template
from tests import plain_jde
from tests.asl_study import NORMAL, box_graph, start_chain

N_VOXELS = 30_000
# pyhrf: 31 s for 1,000 iterations on 400 voxels. Not measured in this run.
AUTHORS_MICROSECONDS = 77


def microseconds(function, n_voxels, iterations):
    start = time.process_time()
    function()
    return 1e6 * (time.process_time() - start) / n_voxels / iterations


rng, design, graph = np.random.default_rng(0), paper_design(), box_graph((10, 10, 4))
y = simulate_asl(rng, design, NORMAL * rng.normal(1, 0.2, (400, 3)))
likelihood, prior, state, model = start_chain(y, design, graph, rng)
advance(likelihood.data, prior, state, rng, 1)  # Compiles it, for the command too.
fast = microseconds(lambda: advance(likelihood.data, prior, state, rng, 3000), 400, 3000)
plain = microseconds(
    lambda: [plain_jde.sweep(*model, prior, state, rng) for _ in range(30)], 400, 30
)
print(f"µs for each voxel and iteration: kernel {fast:.2f}, plain {plain:.0f}")

base = template(3.8)  # About the volume of the paper's voxels.
depth = ndimage.distance_transform_edt(base.tissue > 0)
nodes = np.argsort(-depth.ravel(), kind="stable")[:N_VOXELS]
points = base.grid.coordinates(nodes)
levels = (
    NORMAL
    * np.where(matter_at(points) == GREY, 1, 0.4)[:, None]
    * rng.normal(1, 0.15, (N_VOXELS, 3))
)
levels[np.linalg.norm(points - [38, -20, 40], axis=1) < 25, :2] = 0
series = np.zeros((*base.grid.shape, len(design.w)), np.float32)
series.reshape(-1, len(design.w))[nodes] = simulate_asl(rng, design, levels)

with TemporaryDirectory() as scratch:
    bids, out = Path(scratch, "bids"), Path(scratch, "out")
    describe_dataset(bids, "Benchmark", "raw")
    write_asl(bids, "01", base.grid, series, design)
    seconds, memory = command(
        "bids-mrfparc", bids, out, "participant", "--nprocs", 2, *sys.argv[1:]
    )
    parcels = pd.read_csv(next(out.rglob("*_dseg.tsv")), sep="\t")

sweeps = parcels["n_voxels"].sum() * jde.ITERATIONS
cpu = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
extended = (parcels["iterations"] > jde.ITERATIONS).sum()
print(f"{parcels['n_voxels'].sum()} voxels in {len(parcels)} parcels; {extended} ran longer")
print(f"The whole command, with its report: {seconds:.1f} s, and {cpu:.1f} s of CPU")
clock, processor = 1e6 * seconds / sweeps, 1e6 * cpu / sweeps
print(f"µs for each voxel and iteration: {clock:.2f} by the clock, {processor:.2f} of CPU")
verdict(
    "times as fast as the authors' sampler", AUTHORS_MICROSECONDS * 1e-6 * sweeps / seconds, low=60
)
verdict("peak memory of the largest process in GB", memory, high=1)
