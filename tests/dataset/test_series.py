"""The choice of series, in trees made from the lists of files that fMRIPrep writes."""

import gzip
import re
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from bids_mrfparc.dataset.confounds import MOTION
from tests.surfaces import gifti_bytes

pytestmark = pytest.mark.slow

TEMPLATE = "MNI152NLin2009cAsym"
LISTINGS = {
    # The participant, and the space that must be chosen.
    "v1.5.1_ds002799": ("292", TEMPLATE),
    "v21.0.2_ds000114": ("01", TEMPLATE),
    "v23.2.3_ds005": ("01", "fsaverage5"),
    "v23.2.3_ds210": ("02", TEMPLATE),
    "v24.1.1_ds005": ("01", "fsaverage5"),
    "v24.1.1_ds210": ("02", TEMPLATE),
    "v25.2.5_ds005": ("01", "fsaverage5"),
    "v25.2.5_ds210": ("02", TEMPLATE),
}


def listed_files(real_data, listing):
    lines = (real_data / "samples" / "listings" / f"{listing}_outputs.txt").read_text().split()
    names = [line.removeprefix("derivatives/fmriprep/") for line in lines]
    return [name for name in names if "." in name.rpartition("/")[2]]


def build_tree(study, names, warp=b""):
    """Each file has only what planning reads of it."""
    bold = nib.Nifti1Image(np.ones((2, 2, 2, 160), np.int16), np.eye(4))
    left, right = (
        gifti_bytes(np.ones((10_242, 1), np.float32), side).replace(b'Arrays="1"', b'Arrays="160"')
        for side in ("Left", "Right")
    )
    confounds = pd.DataFrame(0, range(160), MOTION).to_csv(sep="\t", index=False)
    contents = {
        r"_bold\.nii\.gz$": gzip.compress(bold.to_bytes()),
        r"\.nii\.gz$": gzip.compress(bold.slicer[..., 0].to_bytes()),
        r"hemi-L.*func\.gii$": left,
        r"hemi-R.*func\.gii$": right,
        r"\.json$": b'{"RepetitionTime": 2}',
        r"confounds.*\.tsv$": confounds.encode(),
        r"_xfm\.h5$": warp,
    }
    shutil.rmtree(study.preproc)
    for name in names:
        (path := study.preproc / name).parent.mkdir(parents=True, exist_ok=True)
        fitting = [data for pattern, data in contents.items() if re.search(pattern, name)]
        path.write_bytes(fitting[0] if fitting else b"")


def planned_runs(study, participant, *flags):
    plan = study.plan("--per-run", "--analyses", "networks", *flags, sub=participant)
    assert not plan.faults
    return [run for job in plan.jobs["networks"] for run in job.runs]


def check_runs(runs, names, participant, space):
    pattern = (
        rf"sub-{participant}_.*({space}(_res-2)?_desc-preproc|L_space-{space})_bold.(nii|func)"
    )
    series = [name for name in names if re.search(pattern, name)]
    with_rest = {name.split("/")[1] for name in series if "task-rest" in name}
    expected = [n for n in series if "task-rest" in n or n.split("/")[1] not in with_rest]
    assert sorted(str(run.bold.path.relative_to(run.bold.root)) for run in runs) == sorted(expected)
    for run in runs:
        assert run.confounds_file.path.name.startswith(f"{run.name}_desc-confounds")
        if space != "fsaverage5":
            mask = run.bold.path.name.replace("preproc_bold", "brain_mask")
            assert run.brain_mask.path.name == mask


@pytest.mark.parametrize("listing", LISTINGS)
def test_fmriprep_listings_give_the_right_runs_and_companions(empty, real_data, listing):
    participant, space = LISTINGS[listing]
    build_tree(empty, names := listed_files(real_data, listing))
    check_runs(planned_runs(empty, participant), names, participant, space)


@pytest.mark.parametrize("listing", ["v1.5.1_ds002799", "v21.0.2_ds000114"])
def test_series_in_t1w_space_alone_go_with_their_own_mask_and_the_warp(empty, real_data, listing):
    ants = pytest.importorskip("ants")
    warp = empty.root / "warp.h5"
    ants.write_transform(ants.compose_ants_transforms([ants.create_ants_transform()]), str(warp))
    participant, names = LISTINGS[listing][0], listed_files(real_data, listing)
    names = [name for name in names if not re.search("space-(MNI|fs)", name)]
    build_tree(empty, names, warp.read_bytes())
    runs = planned_runs(empty, participant)
    check_runs(runs, names, participant, "T1w")
    for run in runs:
        space = run.bold.get("space")
        assert space.startswith("MNI")
        assert run.warp.path.name == f"sub-{participant}_from-T1w_to-{space}_mode-image_xfm.h5"
