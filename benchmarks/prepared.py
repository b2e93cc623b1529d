"""Runs the workflow's own steps in this process, for benchmarks that need their values."""

import inspect
import logging
import os
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from bids_mrfparc.analyses.networks import Networks
from bids_mrfparc.analyses.networks.methods.model import Model
from bids_mrfparc.analyses.networks.methods.parcellate import parcellate
from bids_mrfparc.analyses.registry import ANALYSES
from bids_mrfparc.cli.arguments import make_settings
from bids_mrfparc.cli.parser import build_parser
from bids_mrfparc.dataset.index import find_datasets
from bids_mrfparc.derivatives.files import write_image
from bids_mrfparc.engine.graph import Graph, Step
from bids_mrfparc.formats.images import open_volume
from bids_mrfparc.session.participant import plan_participant
from bids_mrfparc.session.wiring import Wiring
from bids_mrfparc.spaces.atlas import open_atlas
from bids_mrfparc.spaces.grid import Volume

logging.getLogger("bids_mrfparc").setLevel(logging.ERROR)

SPACE = "space-MNI152NLin6Asym"
REAL_RUNS = {
    "decnef-1": "sub-decnef_task-perception_run-1",
    "decnef-2": "sub-decnef_task-perception_run-2",
    "forrest": "sub-forrest_task-oneback",
}


def real_data():
    return Path(
        os.environ.get("MRFPARC_TEST_DATA") or sys.exit("Set MRFPARC_TEST_DATA.")
    ).absolute()


def copy_run(run, root):
    """Copies one of REAL_RUNS as sub-01's only run, with no lesion. Returns the image's path."""
    stem = root / "sub-01" / "func" / "sub-01_task-visual"
    stem.parent.mkdir(parents=True)
    for path in (real_data() / "real").rglob(f"{REAL_RUNS[run]}_*"):
        if SPACE in path.name or path.suffix == ".tsv":
            shutil.copyfile(path, f"{stem}{path.name.removeprefix(REAL_RUNS[run])}")
    return Path(f"{stem}_{SPACE}_desc-preproc_bold.nii.gz")


class Prepared:
    """One participant's networks job, as the command would plan it with these flags."""

    def __init__(self, root, participant, *flags):
        arguments = [
            root,
            root.with_name("unused"),
            "participant",
            "--analyses",
            "networks",
            *flags,
        ]
        settings = make_settings(build_parser().parse_args(list(map(str, arguments))), ANALYSES)
        self.atlas = open_atlas(settings.atlas)
        plan = plan_participant(find_datasets(root), participant, settings, self.atlas, ANALYSES)
        (self.job,) = plan.jobs[Networks.name]
        self.domain, self.runs = self.job.domain, self.job.runs
        self.graph, self._values = Graph(participant), {}
        wiring = Wiring(self.graph, settings, self.atlas, self.job.whole_brain_runs)
        self.steps = wiring.bold(self.job.session, self.domain)

    def value(self, step):
        if isinstance(step, list):
            return [self.value(each) for each in step]
        if not isinstance(step, Step):
            return step
        if step not in self._values:
            call = self.graph.calls[step.name]
            arguments = {name: self.value(given) for name, given in call.arguments.items()}
            for name in {"notes", "refusals"} & set(inspect.signature(call.function).parameters):
                arguments[name] = []
            self._values[step] = call.function(**arguments)
        return self._values[step]

    def problem(self, runs=None):
        """The flat indices of the nodes, and what each method is given, for these runs or all."""
        cortex = self.value(self.steps.cortex(runs or self.runs))
        problem = cortex.problem(self.atlas.ids, self.domain, Model.neighbors)
        return cortex.signals.nodes, replace(problem, series=cortex.signals.series(slice(None)))

    def maps(self, methods):
        """Each method's labels, counted from 1, for every node of the domain in flat order."""
        nodes, problem = self.problem()
        return {
            method: np.ravel(self.domain.scatter(nodes, fit(problem, method).labels + 1))
            for method in methods
        }


def write_patient(root, bold_path, grid, bold, lesion):
    """Replaces the run that `copy_run` made by an (x, y, z, time) array, and sets its lesion."""
    bold_path.unlink(missing_ok=True)
    grid.image(bold).to_filename(bold_path.with_suffix(""))
    mask = root / "sub-01" / "anat" / f"sub-01_{SPACE}_label-L_mask.nii.gz"
    write_image(mask, grid.image(lesion.astype(np.uint8)))


def real_lesions(grid):
    """The table of real masks, with each one on `grid` in the column "mask"."""
    folder = real_data() / "lesions"
    table = pd.read_csv(folder / "lesions.tsv", sep="\t")
    masks = [Volume.read(open_volume(folder / name)).on(grid) > 0 for name in table["file"]]
    return table.assign(mask=pd.Series(masks, dtype=object))


def fit(problem, method):
    return parcellate(problem, method, Model())
