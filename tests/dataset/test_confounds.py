import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from bids_mrfparc.settings import STRATEGIES
from tests.study import ATLAS_ONLY, N_VOLUMES, messages, read, save, scan, write

SAMPLES = [
    "no_nonsteady_desc-confounds_regressors",
    "sub-292_ses-preop_task-rest_run-01_desc-confounds_regressors",
    "test-v21_desc-confounds_timeseries",
    "test_desc-confounds_regressors",
]


def change_table(study, change=lambda table: table, **columns):
    path = study.one("*confounds*.tsv")
    return write(path, change(read(path)).assign(**columns))


def noise(prefix, count):
    return {
        f"{prefix}_comp_cor_{i:02d}": np.random.default_rng(i).random(N_VOLUMES)
        for i in range(count)
    }


def components(study):
    return [name for name in study.job().runs[0].confounds.regressors if "comp_cor" in name]


@pytest.mark.slow
def test_components_follow_the_masks_in_the_sidecar(study):
    path = change_table(study, **noise("a", 12))
    assert components(study) == [f"a_comp_cor_0{i}" for i in range(5)]
    write(
        path.with_suffix(".json"),
        {f"a_comp_cor_{i:02d}": {"Mask": "CSF" if i < 6 else "combined"} for i in range(12)},
    )
    path.rename(path.with_name(path.name.replace("timeseries", "regressors")))
    (sidecar := path.with_suffix(".json")).rename(
        sidecar.with_name(sidecar.name.replace("timeseries", "regressors"))
    )
    used = study.run(*ATLAS_ONLY).ok().json("*desc-atlas_dseg.json")["Runs"][0]["Regressors"]
    assert used[6:] == [f"a_comp_cor_{i:02d}" for i in range(6, 11)]


def test_white_matter_and_csf_components_start_at_zero(study):
    change_table(study, **noise("c", 7), **noise("w", 7))
    assert components(study) == [f"{mask}_comp_cor_0{i}" for mask in "wc" for i in range(5)]


def test_fewer_components_and_no_cosines_are_used_and_told(study):
    change_table(study, **noise("a", 2))
    assert len(components(study)) == 2
    told = messages(study.plan("--bandpass", 0, 0.1))
    assert "only 2 of 5 CompCor components" in told
    assert "no cosine columns" in told


@pytest.mark.slow
def test_with_no_table_the_noise_comes_from_the_image(study):
    study.one("*confounds*.tsv").unlink()
    outcome = study.run("--methods", "atlas").ok()
    assert "has no confounds table" in outcome.log
    assert outcome.json()["Runs"][0]["Regressors"] == [f"computed_comp_cor_0{i}" for i in range(5)]


@pytest.mark.slow
def test_a_gap_in_a_used_column_is_refused_but_not_in_another(study):
    gap = np.where(np.arange(N_VOLUMES) == 9, np.nan, 0.1)
    change_table(study, dvars=gap)
    assert np.isnan(scan().confounds["framewise_displacement"][0])
    assert not study.plan().faults
    path = change_table(study, trans_x=gap)
    study.run().refused("'trans_x' has no value on line 11", path)


@pytest.mark.slow
def test_the_empty_csf_column_of_small_ventricles_is_computed_instead(study):
    change_table(study, white_matter=noise("a", 1)["a_comp_cor_00"], csf=np.nan)
    flags = "--denoise", "36p", "--bandpass", 0.01, 0
    confounds = study.job(*flags).runs[0].confounds
    assert "csf" in confounds.to_compute
    assert "white_matter" in confounds.regressors
    assert "only n/a in the column csf" in messages(study.plan(*flags))


@pytest.mark.slow
def test_components_of_unknown_masks_are_told(study):
    path = change_table(study, **noise("a", 12))
    assert "No sidecar gives the masks" in messages(study.plan())
    write(path.with_suffix(".json"), {"a_comp_cor_00": {"Mask": "crown"}})
    assert components(study)[0] == "a_comp_cor_01"
    assert "mask 'crown' were not used" in messages(study.plan())


def test_the_columns_of_fmriprep_1_1_are_called_too_old(study):
    old = dict.fromkeys(["CSF", "FramewiseDisplacement", "aCompCor00", "X", "RotX"], 0.1)
    path = write(study.one("*confounds*.tsv"), pd.DataFrame(old, range(N_VOLUMES)))
    study.run().refused("too old", path)


def test_a_table_of_another_length_is_refused_with_both_numbers(study):
    path = change_table(study, lambda table: table[4:])
    study.run().refused(f"{N_VOLUMES - 4} rows", f"{N_VOLUMES} volumes", path)


@pytest.mark.slow
def test_non_steady_volumes_go_and_events_still_line_up(empty):
    empty.add_run("sub-01_task-motor", task_percent=3)
    empty.change_bold(
        lambda bold: bold * np.where(np.arange(N_VOLUMES) < 7, 1.5, 1).astype(np.float32)
    )
    change_table(
        empty, **{f"non_steady_state_outlier{i:02d}": np.eye(N_VOLUMES)[i] for i in range(7)}
    )
    outcome = empty.run(*ATLAS_ONLY).ok()
    assert outcome.json()["Runs"][0]["DummyScans"] == 7
    # Seven volumes are half a cycle of the task: a shift by them would leave no positive response.
    assert (outcome.table("concordance")["seed_voxels"] > 0).all()


@pytest.mark.slow
def test_a_run_that_is_mostly_censored_is_skipped(study):
    change_table(study, framewise_displacement=np.arange(N_VOLUMES) % 3)
    study.run().refused("no run is left", "106 of its 160 volumes are censored")
    study.add_run("sub-01_task-rest_run-2")
    study.add_run("sub-01_task-rest_run-3", run=1)
    assert [run.bold.get("run") for run in study.job().runs] == ["2", "3"]


@pytest.mark.slow
def test_too_little_data_is_warned_of_and_then_refused(study):
    assert "less reliable" in messages(study.plan("--dummy-scans", 30))
    study.run("--dummy-scans", 110).refused("s of data are left", "--min-time")
    study.run("--denoise", "36p", "--bandpass", 0.01, 0.07).refused("degrees of freedom")


@pytest.mark.slow
@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("sample", SAMPLES)
def test_real_tables_work_or_are_too_short(study, real_data, sample, strategy):
    target = study.one("*confounds*.tsv")
    for source in (real_data / "samples" / "confounds").glob(f"{sample}.*"):
        shutil.copyfile(source, target.with_suffix(source.suffix))
    table = read(target)
    image = nib.load(bold := study.one("*_bold.nii.gz"))
    save(
        bold,
        nib.Nifti1Image(
            scan().bold.take(np.arange(len(table)), 3, mode="wrap"), None, image.header
        ),
    )
    options = "--denoise", strategy, "--min-time", 0, "--bandpass", 0.01, 0, "--fd-thresh", 0
    outcome = study.run(*options, "--methods", "atlas")
    if strategy == "36p" and len(table) < 47:
        outcome.refused("degrees of freedom")
        return
    used = outcome.ok().json()["Runs"][0]["Regressors"]
    assert set(used) <= set(table)
    assert (
        len(used)
        in {"none": [0], "36p": [36], "compcor": range(7, 17), "compcor-gsr": range(8, 18)}[
            strategy
        ]
    )
