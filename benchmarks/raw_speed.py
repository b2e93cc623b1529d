"""One real raw session, by the last commit and by an earlier one: CPU time, and how well it fits.

python benchmarks/raw_speed.py FOLDER keeps both checkouts and their outputs in FOLDER.
Both start with no compiled kernels, and run the default command on one core.
"""

import os
import resource
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import timing
from nitransforms.io.itk import ITKLinearTransformArray
from raw_heads import DATA

from bids_mrfparc.methods.alignment import correlation, edge_agreement
from bids_mrfparc.preproc.template import NILEARN_SPACE, find_template, standard_grid
from bids_mrfparc.spaces.resampling import moved, narrow, resample
from bids_mrfparc.spaces.transforms import pull_back
from tests.raw_phantom import load, only

EARLIER = "d79c104"
FORREST = DATA / "real" / "sub-forrest"


def cpu_seconds(commit, folder):
    """Of the command and all its processes."""
    code, repository = folder / commit / "code", Path(__file__).parents[1]
    code.mkdir(parents=True)
    archive = subprocess.check_output(["git", "archive", commit], cwd=repository)
    subprocess.run(["tar", "-x", "-C", code], input=archive, check=True)
    line = [
        Path(sys.executable).with_name("bids-mrfparc"),
        folder / "bids",
        folder / commit / "out",
    ]
    places = {"PYTHONPATH": str(code), "TEMPLATEFLOW_HOME": str(folder / "no-templates")}
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    timing.run([*line, "participant", "--nprocs", "1"], environment=os.environ | places)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def fits(out):
    """Of the raw T1w and the run's mean, moved by an output's transforms.

    Its own images of the T1w would also compare the corrections for bias.
    """
    grid = standard_grid(2)
    template = resample(find_template(NILEARN_SPACE).brain(), grid).data
    to_t1w = pull_back([only(out, "*_from-T1w_to-MNI*_xfm.h5")])
    rigid = ITKLinearTransformArray.from_filename(only(out, "*_desc-coreg_xfm.txt")).to_ras()[0]
    t1w = resample(load(FORREST, "*_T1w.nii.gz"), grid, to_t1w).data
    mean = moved(load(out, "*_desc-coreg_boldref.nii.gz"), np.linalg.inv(rigid))
    run, brain = resample(mean, grid, to_t1w).data, template > 0.2 * template.max()
    seen = narrow(brain & (run > 0), grid, 4)
    return {
        "T1w to template, correlation": correlation(t1w, template, brain),
        "T1w to template, edge agreement": edge_agreement(t1w, template, brain, grid.zooms),
        "run to T1w, edge agreement": edge_agreement(run, t1w, seen, grid.zooms),
        "run to template, edge agreement": edge_agreement(run, template, seen, grid.zooms),
    }


if __name__ == "__main__":
    folder = Path(sys.argv[1]).absolute()
    shutil.copytree(FORREST, folder / "bids" / FORREST.name)
    shutil.copy(DATA / "real" / "dataset_description.json", folder / "bids")
    commits = EARLIER, "HEAD"
    then, now = (cpu_seconds(commit, folder) for commit in commits)
    timing.verdict(f"CPU time, {now:.0f} s against {then:.0f} s", now / then, high=0.6)
    old, new = (fits(folder / commit / "out" / "derivatives") for commit in commits)
    for name in new:
        timing.verdict(name, new[name], low=round(old[name], 3))
