"""Small BIDS datasets for tests, and runs of the command on them."""

import gzip
import importlib
import io
import json
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from bids_mrfparc import refine
from bids_mrfparc.analyses.networks.methods.model import METHODS
from bids_mrfparc.analyses.registry import ANALYSES
from bids_mrfparc.cli.arguments import make_settings
from bids_mrfparc.cli.main import main
from bids_mrfparc.cli.parser import build_parser
from bids_mrfparc.dataset.index import find_datasets
from bids_mrfparc.session.participant import plan_participant
from bids_mrfparc.simulate.cohort import describe_dataset
from bids_mrfparc.simulate.patient import simulate_patient
from bids_mrfparc.simulate.scans import simulate_scan
from bids_mrfparc.spaces.atlas import open_atlas
from tests.arrays import problem

SPACE = "MNI152NLin6Asym"
N_VOLUMES = 160
BIN = Path(sys.executable).parent
# For tests that look at nothing else. They take half and a third of the time of a default run.
NETWORKS_ONLY = "--analyses", "networks", "--lag-correction", "never"
ATLAS_ONLY = *NETWORKS_ONLY, "--methods", "atlas"


# A cache tells `f()` from `f(0)` and `f(seed=0)`, so the defaults are filled in before it.
def patient(seed=0, voxel_mm=6.0):
    return _patient(seed, voxel_mm)


def scan(seed=0, run=0, voxel_mm=6.0, tr=2.0, task_percent=None):
    return _scan(seed, run, voxel_mm, tr, task_percent)


@cache
def _patient(seed, voxel_mm):
    return simulate_patient(np.random.default_rng(seed), voxel_mm)


@cache
def _scan(seed, run, voxel_mm, tr, task_percent):
    rng = np.random.default_rng([seed, run, 1])
    return simulate_scan(rng, patient(seed, voxel_mm), N_VOLUMES, tr, task_percent=task_percent)


@cache
def _bold_file(seed, voxel_mm, tr, **options):
    grid = patient(seed, voxel_mm).template.grid
    image = nib.Nifti1Image(scan(seed, voxel_mm=voxel_mm, tr=tr, **options).bold, grid.affine)
    image.header.set_zooms((*grid.zooms, tr))
    return gzip.compress(image.to_bytes(), 1, mtime=0)


def save(path, data, affine=None):
    """Save an image, or an array on the patients' grid."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(data, np.ndarray):
        data = data.astype(np.uint8) if data.dtype == bool else data
        data = nib.Nifti1Image(
            data, patient().template.grid.affine if affine is None else affine, dtype=data.dtype
        )
    data.to_filename(path)
    return path


def write(path, content):
    """Save text, a dict as JSON, or a data frame as a BIDS table."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, pd.DataFrame):
        content = content.to_csv(sep="\t", index=False, na_rep="n/a")
    path.write_text(json.dumps(content) if isinstance(content, dict) else content, encoding="utf-8")
    return path


def read(path):
    return pd.read_csv(path, sep="\t", dtype={"session": str, "run": str, "unit": str})


def in_ras(path):
    return np.asanyarray(nib.as_closest_canonical(nib.load(path)).dataobj)


def dice(a, b):
    return 2 * np.sum(a & b) / (np.sum(a) + np.sum(b))


@dataclass
class Outcome:
    code: int
    log: str
    out: Path

    def ok(self):
        assert self.code == 0, self.log
        assert "Traceback" not in self.log
        return self

    def refused(self, *words, code=1, sub="01"):
        assert self.code == code, self.log
        assert "Traceback" not in self.log
        assert not list(self.out.glob(f"sub-{sub}*"))
        for word in words:
            assert str(word) in self.log
        return self

    def all(self, pattern):
        return sorted(self.out.rglob(pattern))

    def one(self, pattern):
        (path,) = self.all(pattern)
        return path

    def labels(self, method="mrf", prefix=""):
        return in_ras(self.one(f"{prefix}*space-MNI*_desc-{method}_dseg.nii.gz"))

    def lesion(self):
        return in_ras(self.one("*space-MNI*_label-L_mask.nii.gz")) > 0

    def table(self, ending="mrf_dseg", prefix=""):
        if ending.partition("_")[0] in METHODS:
            ending = f"desc-{ending}"
        return read(self.one(f"{prefix}*space-MNI*{ending}.tsv"))

    def json(self, pattern="sub-*_networks.json"):
        return json.loads(self.one(pattern).read_text())


def settings_for(bids, out, *flags):
    arguments = [str(bids), str(out), "participant", *map(str, flags)]
    return make_settings(build_parser().parse_args(arguments), ANALYSES)


@cache
def _warm_up():
    """Each run forks new workers, which then need not load these again."""
    for module in (
        "nilearn.glm.first_level",
        "nilearn.plotting",
        "bids_mrfparc.reports.participant",
        "sklearn.cluster",
    ):
        importlib.import_module(module)
    p = problem(0)
    for method in ("mrf", "softmrf"):
        refine(p.series, p.atlas, p.edges, method=method, coords=p.coords)


def run(bids, out, level, *flags, analyses=ANALYSES):
    _warm_up()
    log = io.StringIO()
    with redirect_stderr(log), redirect_stdout(log):
        try:
            code = main([str(bids), str(out), level, *map(str, flags)], analyses)
        except SystemExit as stop:
            code = stop.code
    return Outcome(code, log.getvalue(), out)


class Study:
    def __init__(self, folder):
        self.root, self.out = folder / "bids", folder / "out"
        self.preproc = self.root / "derivatives" / "fmriprep"
        describe_dataset(self.root, "Test", "raw")
        describe_dataset(self.preproc, "Test", "derivative")

    def add_patient(self, label="01", seed=0, motor=None):
        self.add_run(f"sub-{label}_task-rest", seed=seed)
        if motor is not None:
            self.add_run(f"sub-{label}_task-motor", seed=seed, run=1, task_percent=motor)
        self.add_lesion(f"sub-{label}_space-{SPACE}_label-L_mask", patient(seed).lesion)
        return self

    def path(self, name, datatype="func", root=None):
        folders = [part for part in name.split("_")[:2] if part.startswith(("sub-", "ses-"))]
        return Path(root or self.preproc, *folders, datatype, name)

    def add_run(
        self, name="sub-01_task-rest", space=SPACE, seed=0, voxel_mm=6.0, tr=2.0, **options
    ):
        made, base = (
            scan(seed, voxel_mm=voxel_mm, tr=tr, **options),
            patient(seed, voxel_mm).template,
        )
        stem = f"{name}_space-{space}"
        write(self.path(f"{stem}_desc-preproc_bold.json"), {"RepetitionTime": tr})
        save(self.path(f"{stem}_desc-brain_mask.nii.gz"), base.tissue > 0, base.grid.affine)
        write(self.path(f"{name}_desc-confounds_timeseries.tsv"), pd.DataFrame(made.confounds))
        if events := made.events:
            table = pd.DataFrame(
                {"onset": events.onset, "duration": events.duration, "trial_type": events.condition}
            )
            write(self.path(f"{name}_events.tsv", root=self.root), table)
        bold = self.path(f"{stem}_desc-preproc_bold.nii.gz")
        bold.write_bytes(_bold_file(seed, voxel_mm, tr, **options))
        return bold

    def add_lesion(self, name, data=None, affine=None, root=None):
        data = patient().lesion if data is None else data
        return save(self.path(f"{name}.nii.gz", "anat", root or self.root), data, affine)

    def one(self, pattern):
        (path,) = self.root.rglob(pattern)
        return path

    def change_bold(self, change, pattern="*_bold.nii.gz"):
        """Replace a run's voxels by `change(voxels)`."""
        image = nib.load(path := self.one(pattern))
        changed = nib.Nifti1Image(change(image.get_fdata(dtype=np.float32)), image.affine)
        changed.header.set_zooms(image.header.get_zooms())
        changed.to_filename(path)

    def run(self, *flags, level="participant", report=False, out=None, analyses=ANALYSES):
        flags = flags if report else ("--no-report", *flags)
        return run(self.root, out or self.out, level, "--nprocs", 1, *flags, analyses=analyses)

    def plan(self, *flags, sub="01"):
        settings = settings_for(self.root, self.out, *flags)
        datasets = find_datasets(settings.bids_dir, settings.derivatives)
        return plan_participant(datasets, sub, settings, _atlas(settings.atlas), ANALYSES)

    def job(self, *flags, sub="01", analysis="networks"):
        plan = self.plan(*flags, sub=sub)
        assert not plan.faults, plan.faults
        (job,) = plan.jobs[analysis]
        return job


_atlas = cache(open_atlas)


def messages(plan):
    return "\n".join([*(note.text for note in plan.notes), *plan.faults])


def validator_errors(folder, least_files=10):
    """`least_files` guards against a .bidsignore that hides everything."""
    if not (BIN / "bids-validator-deno").exists():
        pytest.skip("bids-validator-deno is not installed")
    done = subprocess.run(
        [BIN / "bids-validator-deno", folder, "--json"], capture_output=True, text=True
    )
    report = json.loads(done.stdout)
    assert report["summary"]["totalFiles"] >= least_files
    return [issue for issue in report["issues"]["issues"] if issue["severity"] == "error"]
