"""Runs that can be read, and would give a plausible wrong map."""

import numpy as np
import pytest

from bids_mrfparc.analyses.networks import Networks
from bids_mrfparc.derivatives.coverage import unseen_cortex
from bids_mrfparc.derivatives.records import read_records
from bids_mrfparc.derivatives.summary import Certainty
from tests.study import ATLAS_ONLY, messages, patient
from tests.surfaces import add_surface_run, hand_area, on_vertices

GRID = patient().template.grid
VOID = np.linalg.norm(GRID.coordinates() - (-40, 20, 30), axis=1).reshape(GRID.shape) < 24


def record_of(outcome):
    (record,) = read_records(outcome.out, "01", [Networks()])
    return record


def test_a_run_that_was_filed_twice_is_pointed_out(study):
    study.add_run("sub-01_task-rest_run-2", run=1)
    assert "exact copy" not in messages(study.plan())
    study.add_run("sub-01_task-rest_run-3", run=1)
    assert "run-3 is an exact copy of sub-01_task-rest_run-2" in messages(study.plan())


@pytest.mark.slow
def test_a_dark_void_inside_the_brain_mask_has_no_signal(empty):
    def darken(bold):
        noise = np.random.default_rng(0).normal(0, 20, bold.shape)
        return np.where(VOID[..., None], np.abs(noise), bold).astype(np.float32)

    empty.add_run()
    whole = empty.run(*ATLAS_ONLY).ok()
    before = whole.labels("atlas")
    assert before[VOID].any() and unseen_cortex(record_of(whole)) is None

    empty.change_bold(darken)
    outcome = empty.run(*ATLAS_ONLY).ok()
    np.testing.assert_array_equal(outcome.labels("atlas"), before * ~VOID)
    unseen = unseen_cortex(record_of(outcome)).data
    assert unseen[VOID & (before > 0)].mean() > 0.9 and not unseen[~VOID].any()


@pytest.mark.slow
def test_dark_vertices_have_no_signal(empty):
    dark = hand_area("fsaverage5")
    add_surface_run(empty, "fsaverage5", change=lambda series: series - 95 * dark[:, None])
    labels = on_vertices(empty.run(*ATLAS_ONLY).ok(), "desc-atlas_dseg")
    assert not labels[dark].any() and labels[~dark].astype(bool).mean() > 0.8


@pytest.mark.slow
def test_a_run_without_its_mean_loses_no_voxel(study, clean):
    study.change_bold(lambda bold: bold - bold.mean(axis=3, keepdims=True))
    labels = study.run(*ATLAS_ONLY, report=True).ok().labels("atlas")
    np.testing.assert_array_equal(labels > 0, clean.labels("atlas") > 0)


@pytest.mark.slow
@pytest.mark.parametrize(("volume", "value"), [(0, np.nan), (100, np.nan), (100, 0)])
def test_a_blank_volume_is_censored(study, clean, volume, value):
    study.change_bold(lambda bold: np.where(np.arange(160) == volume, value, bold))
    outcome = study.run(*ATLAS_ONLY).ok()
    assert "1 volume held only zeros or NaN" in outcome.log
    (run,), (whole,) = outcome.json()["Runs"], clean.json()["Runs"]
    assert run["CensoredVolumes"] == whole["CensoredVolumes"] + 1
    cohesion = [each.table("atlas_dseg")["cohesion"] for each in (outcome, clean)]
    np.testing.assert_allclose(*cohesion, atol=0.05)


@pytest.mark.slow
def test_a_run_that_is_mostly_blank_is_refused(study):
    study.change_bold(lambda bold: bold * (np.arange(160) < 40))
    study.run(*ATLAS_ONLY).refused("hold only zeros or NaN", study.one("*_bold.nii.gz").name)


@pytest.mark.slow
def test_noise_gives_no_area_more_than_a_low_certainty(study, clean):
    def noise(bold):
        mean = bold.mean(axis=3, keepdims=True)
        return mean * np.random.default_rng(0).normal(1, 0.01, bold.shape).astype(np.float32)

    study.change_bold(noise)
    outcome = study.run("--analyses", "networks", "--methods", "softmrf").ok()
    assert "shows no networks" in outcome.log and "shows no networks" not in clean.log
    for result, certainty in ((outcome, Certainty.LOW), (clean, Certainty.MODERATE)):
        assert {area.certainty for area in Networks().areas(record_of(result))} == {certainty}


@pytest.mark.slow
def test_a_joined_run_that_lies_elsewhere_is_pointed_out(study):
    study.add_run("sub-01_task-rest_run-2", run=1)
    assert "look alike" not in study.run(*ATLAS_ONLY).ok().log
    study.change_bold(lambda bold: np.roll(bold, 2, axis=1), "*run-2*_bold.nii.gz")
    assert "Two joined runs do not look alike" in study.run(*ATLAS_ONLY).ok().log
