import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from bids_mrfparc.session.products import SILENT_AREA
from tests.late_blood import HOLDS, TIMES, capnogram, on_grid, with_delay, write_co2
from tests.study import Study, in_ras, patient, read, validator_errors

pytestmark = pytest.mark.slow

HAND, FRONT = (38, -22, 50), (30, 45, 10)
FAST = "--methods", "mrf"


def opposite_the_lesion(centre, radius):
    grid = patient().template.grid
    side = -np.sign(grid.coordinates(np.flatnonzero(patient().lesion))[:, 0].mean())
    return on_grid(np.multiply(centre, [side, 1, 1]), radius)


def late():
    return opposite_the_lesion(HAND, 45)


def silent():
    return opposite_the_lesion(FRONT, 32)


def stored(outcome, task, ending):
    return in_ras(outcome.one(f"*task-{task}_*desc-{ending}.nii.gz"))


def kept(outcome, clean):
    labelled = late() & (clean.labels() > 0)
    return np.mean(outcome.labels()[labelled] == clean.labels()[labelled])


@pytest.fixture(scope="module")
def stroke(tmp_path_factory):
    """One territory is 6 s late in every run, and another does not respond to a breath-hold."""
    study = Study(tmp_path_factory.mktemp("stroke")).add_patient(motor=1.5)
    study.add_run("sub-01_task-breathhold", run=2)
    seconds = np.arange(-20, 340, 0.1)
    breaths, end_tidal = capnogram(seconds, HOLDS)
    write_co2(study, "sub-01_task-breathhold", breaths, start=-20)
    percent = 0.25 * (np.interp(TIMES - 5, seconds, end_tidal) - 38) * ~silent()[..., None]
    study.change_bold(lambda bold: bold * (1 + percent / 100), "*breathhold*_bold.nii.gz")
    for task in ("rest", "motor", "breathhold"):
        study.change_bold(lambda bold: with_delay(bold, late(), 6), f"*{task}*_bold.nii.gz")
    return study


@pytest.fixture(scope="module")
def corrected(stroke):
    return stroke.run(*FAST).ok()


@pytest.fixture(scope="module")
def uncorrected(stroke):
    flags = "--lag-correction", "never", "--analyses", "networks", "combo"
    return stroke.run(*FAST, *flags, out=stroke.out.with_name("never")).ok()


def test_a_healthy_run_gets_a_map_and_no_shift(clean):
    cortex = patient().networks > 0
    assert stored(clean, "rest", "lagvalid_mask")[cortex].mean() > 0.8
    assert np.mean(abs(stored(clean, "rest", "lag_statmap")[cortex]) > 2) < 0.03
    assert clean.json()["Runs"][0]["LagCorrection"]["ShiftedNodes"] == 0
    assert "uncoupled_share" not in clean.table()
    sidecar = clean.json("*desc-boldcvr_statmap.json")
    assert sidecar["Units"] == "relative"
    assert "weaker evidence" in sidecar["Description"]


@pytest.mark.parametrize("task", ["rest", "breathhold"])
def test_the_late_territory_is_mapped(corrected, task):
    lag, cortex = stored(corrected, task, "lag_statmap"), patient().networks > 0
    assert np.median(lag[cortex & late()]) == pytest.approx(6, abs=0.5)
    assert np.median(abs(lag[cortex & ~late()])) < 0.5
    table = read(corrected.one(f"*task-{task}_*delays.tsv")).set_index("name")
    assert abs(table.loc["SomMotA", "difference_s"]) > 3
    assert abs(table.loc["VisCent", "difference_s"]) < 1


def test_its_networks_survive_and_the_sidecars_say_what_was_shifted(corrected, uncorrected, clean):
    assert kept(corrected, clean) > 0.9 > kept(uncorrected, clean) + 0.1
    sidecar = corrected.json("*desc-mrf_dseg.json")
    assert sidecar["Runs"][0]["LagCorrection"]["MedianShiftSeconds"] == pytest.approx(6, abs=0.5)
    assert any("s late in" in warning for warning in corrected.json()["Warnings"])
    sidecar = uncorrected.json("*desc-mrf_dseg.json")
    assert sidecar["Settings"]["lag_correction"] == "never"
    assert sidecar["Runs"][0]["LagCorrection"] is None


def test_the_correction_needs_no_lag_analysis(stroke, corrected):
    alone = stroke.run(*FAST, "--analyses", "networks", "-t", "rest", out=stroke.out.with_name("n"))
    assert np.array_equal(alone.ok().labels(), corrected.labels())
    assert not alone.all("*desc-lag*")


def test_a_late_hand_area_is_not_lost(corrected, uncorrected):
    hand = patient().motor_areas["finger"]
    z, lost = (
        in_ras(outcome.one("*contrast-finger_desc-task_statmap.nii.gz"))
        for outcome in (corrected, uncorrected)
    )
    assert z[hand & late()].mean() > 0.75 * z[hand & ~late()].mean()
    assert lost[hand & late()].mean() < 0.5 * lost[hand & ~late()].mean()


def test_a_breath_hold_gives_reactivity_and_warns_the_networks(corrected):
    reactivity, cortex = stored(corrected, "breathhold", "boldcvr_statmap"), patient().networks > 0
    # The brain's own signal follows five breath-holds a little by chance, alike everywhere.
    chance = np.median(reactivity[cortex & silent()])
    assert abs(chance) < 0.05
    for region in (late() & ~silent(), ~late() & ~silent()):
        assert np.median(reactivity[cortex & region]) - chance == pytest.approx(0.25, rel=0.1)
    assert corrected.json("*breathhold*boldcvr_statmap.json")["Units"] == "%/mmHg"
    mask = stored(corrected, "breathhold", "unresponsive_mask")
    assert mask[cortex & silent()].mean() > 0.6
    assert mask[cortex & ~silent()].mean() < 0.02
    assert any(SILENT_AREA in warning for warning in corrected.json()["Warnings"])
    assert corrected.table()["uncoupled_share"].max() > 0.1


def test_the_pages_and_the_group_show_it(stroke, corrected):
    stroke.run("--reports-only", report=True).ok()
    page = (stroke.out / "sub-01.html").read_text()
    for text in ('alt="lag, panel 1"', 'alt="boldcvr, panel 1"', "s late, corrected", "s later on"):
        assert text in page
    assert "could not be drawn" not in page
    stroke.run("--analyses", "lag", level="group", report=True).ok()
    table = read(stroke.out / "group" / "group_lag.tsv").set_index("task")
    assert table["evidence"].to_dict() == {"breathhold": "trace", "rest": "rest"}
    assert np.allclose(table["late_s"], 6, atol=0.5)
    assert (table["lesion_side_s"] < -0.5).all()
    assert len(read(stroke.out / "group" / "group_lagnetworks.tsv")) == 2 * 17
    assert "Haemodynamic lag" in (stroke.out / "group.html").read_text()
    assert not validator_errors(stroke.out)


def test_a_run_too_short_or_too_noisy_gets_the_reason_and_its_networks(empty):
    empty.add_run("sub-01_task-rest_run-1")
    empty.change_bold(
        lambda bold: np.random.default_rng(0).normal(1000, 9, bold.shape).astype("f4")
    )
    short = empty.add_run("sub-01_task-rest_run-2")
    nib.load(short, mmap=False).slicer[..., :55].to_filename(short)
    table = empty.one("*run-2*timeseries.tsv")
    pd.read_csv(table, sep="\t")[:55].to_csv(table, sep="\t", index=False, na_rep="n/a")
    outcome = empty.run(
        "--methods", "atlas", "--per-run", "--min-time", 60, "--denoise", "none"
    ).ok()
    assert not outcome.all("*_statmap*")
    assert len(outcome.all("*desc-atlas_dseg.nii.gz")) == 2
    records = [json.loads(path.read_text()) for path in outcome.all("*_haemodynamics.json")]
    for record, reason in zip(records, ("too noisy", "too short"), strict=True):
        assert reason in record["NoMapBecause"]
        assert reason in outcome.log
    empty.run("--analyses", "lag", level="group", report=True).ok()
    assert "too noisy" in (empty.out / "group.html").read_text()
