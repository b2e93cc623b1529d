import json
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from bids_mrfparc.analyses.cvr.methods import jde
from bids_mrfparc.cli.main import main
from bids_mrfparc.derivatives.files import write_image
from bids_mrfparc.simulate.asl import paper_design, write_capnogram
from tests.asl_study import GRID, box_series, write_study

pytestmark = pytest.mark.slow

X, Y, _ = np.indices(GRID.shape)
GREY = Y < 8
STEAL, DEAD = (X < 3) & (Y < 4), (X < 3) & (Y >= 4)
NO_SIGNAL, NO_FLOW = (X > 9) & (Y < 2), (X > 9) & (Y >= 5) & GREY
HEALTHY = ~(STEAL | DEAD | NO_SIGNAL | NO_FLOW)


def patient_series():
    series = box_series(np.select([STEAL, HEALTHY], [-0.75, 1], 0), ~NO_FLOW)
    series[NO_SIGNAL] *= 0.01
    series[11, 0, 0, 5] = np.nan
    return series


def run(root, *options, out="out", level="participant"):
    return main([str(root / "bids"), str(root / out), level, "--nprocs", "1", *options])


def find(root, ending, out="out", label="01"):
    (path,) = (root / out / f"sub-{label}" / "perf").glob(f"*_{ending}")
    return path


def read(root, name, **where):
    return nib.as_closest_canonical(
        nib.load(find(root, f"desc-{name}.nii.gz", **where))
    ).get_fdata()


def warnings(root, **where):
    return " ".join(json.loads(find(root, "vasoreactivity.json", **where).read_text())["Warnings"])


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    """01 has every kind of region, 02 no response, and 03 responds everywhere, in places weakly."""
    root = tmp_path_factory.mktemp("cvr")
    path = write_study(root / "bids", patient_series())
    write_capnogram(root / "bids" / "sub-01" / "perf" / "sub-01_physio", paper_design())
    lesion = path.parents[1] / "anat" / "sub-01_space-MNI152NLin6Asym_label-L_mask.nii.gz"
    write_image(lesion, GRID.image(STEAL.astype(np.uint8)))
    write_study(root / "bids", box_series(gain=0, seed=1), "02")
    partial_volume = np.random.default_rng(0).uniform(0.35, 1, GRID.shape)
    write_study(root / "bids", box_series(partial_volume, partial_volume, seed=2), "03")
    assert run(root, "--no-report") == 0
    return root


@pytest.mark.parametrize(
    ("name", "truth"), [("baseperf", 10), ("deltaperf", 4), ("deltabold", 1.5), ("cvr", 40)]
)
def test_maps_are_in_their_stated_units(cohort, name, truth):
    assert np.median(read(cohort, f"jde_{name}")[HEALTHY]) == pytest.approx(truth, rel=0.1)
    assert np.median(read(cohort, f"glm_{name}")[HEALTHY]) == pytest.approx(truth, rel=0.35)
    assert 0 < np.median(read(cohort, f"jdeSD_{name}")[HEALTHY]) < 0.3 * truth


def test_reactivity_per_mmhg_needs_a_recording(cohort):
    np.testing.assert_allclose(
        read(cohort, "jdePerMmHg_cvr"), read(cohort, "jde_cvr") / 10, rtol=0.01
    )
    assert not list((cohort / "out" / "sub-02").rglob("*PerMmHg*"))


def test_falling_flow_is_negative_flagged_and_uncoupled(cohort):
    assert np.mean(read(cohort, "jde_deltaperf")[STEAL]) == pytest.approx(-3, abs=0.75)
    assert read(cohort, "reactive_probseg")[STEAL].mean() < 0.05
    assert read(cohort, "uncoupled_mask")[STEAL].mean() > 0.95
    assert read(cohort, "steal_mask")[STEAL].mean() > 0.8
    assert "vascular steal" in warnings(cohort)


def test_the_uncoupled_mask_is_grey_matter_that_was_measured_and_does_not_react(cohort):
    uncoupled, measured = read(cohort, "uncoupled_mask"), read(cohort, "measured_mask")
    assert uncoupled[DEAD & GREY].mean() > 0.85
    assert not uncoupled[HEALTHY | ~GREY | NO_SIGNAL].any()
    assert measured[HEALTHY].all()
    assert not measured[NO_SIGNAL].any()
    assert measured[NO_FLOW].mean() < 0.15


def test_no_response_is_not_called_reactive(cohort):
    assert np.mean(read(cohort, "reactive_probseg", label="02") > 0.5) < 0.01
    assert "The gas may not have reached the patient" in warnings(cohort, label="02")
    assert "steal" not in warnings(cohort, label="02")


def test_a_brain_that_responds_everywhere_gets_no_dead_zone(cohort):
    assert not read(cohort, "uncoupled_mask", label="03").any()
    assert np.mean(read(cohort, "reactive_probseg", label="03") > 0.5) > 0.97


def test_the_seed_fixes_the_result_whatever_the_workers_and_the_axis_order(cohort, tmp_path):
    shutil.copytree(cohort / "bids", tmp_path / "bids")
    (path,) = (tmp_path / "bids").rglob("sub-01*_asl.nii.gz")
    nib.load(path).as_reoriented([[1, -1], [0, 1], [2, 1]]).to_filename(path)
    options = "--participant-label", "01", "--no-report"
    assert run(tmp_path, *options, "--nprocs", "3") == 0
    np.testing.assert_array_equal(read(tmp_path, "jde_deltaperf"), read(cohort, "jde_deltaperf"))
    assert run(tmp_path, *options, "--random-seed", "1") == 0
    assert 0 < np.abs(read(tmp_path, "jde_deltaperf") - read(cohort, "jde_deltaperf")).mean() < 0.2


@pytest.mark.skipif(sys.platform != "linux", reason="only forked workers see the lowered limit")
def test_parcels_that_did_not_converge_are_named(tmp_path, monkeypatch):
    monkeypatch.setattr(jde, "MAX_RHAT", 0.9)
    write_study(tmp_path / "bids", box_series() * (X < 3)[..., None])
    assert run(tmp_path, "--no-report") == 0
    assert "did not converge in 1 of 1 parcels" in warnings(tmp_path)
    assert not pd.read_csv(find(tmp_path, "dseg.tsv"), sep="\t")["converged"].any()


@pytest.mark.parametrize(
    ("baseline", "sign", "cause"),
    [(1, -1, "Swap control and label"), (0, 1, "Check that the labelling worked")],
)
def test_a_series_with_no_positive_perfusion_is_refused(tmp_path, capsys, baseline, sign, cause):
    design = replace(paper_design(), w=sign * paper_design().w)
    write_study(tmp_path / "bids", box_series(0, baseline), design=design)
    assert run(tmp_path) == 1
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "out" / "sub-01").exists()


def test_a_segmented_run_from_aslprep_gives_the_true_reactivity(tmp_path):
    """Every shot is simulated, and a volume is the mean of its four."""
    kinds = ["noRF", *["control", "label"] * 22]
    w = np.repeat([0, *[0.5, -0.5] * 22], 4)
    shots = box_series(design=replace(paper_design(), w=w))
    volumes = shots.reshape(*GRID.shape, 45, 4).mean(axis=4)[..., 1:]
    design = replace(paper_design(), times=4.0 * np.arange(44), w=w[4::4])
    series = write_study(tmp_path / "bids", volumes, design=design)
    series.with_name("sub-01_aslcontext.tsv").unlink()
    raw = tmp_path / "bids" / "sub-01" / "perf"
    (raw / "sub-01_aslcontext.tsv").write_text("\n".join(["volume_type", *kinds]))
    (raw / "sub-01_asl.json").write_text('{"MRAcquisitionType": "3D", "NumberShots": 4}')
    assert run(tmp_path, "--no-report") == 0
    assert np.median(read(tmp_path, "jde_cvr")) == pytest.approx(40, rel=0.1)


def test_a_dry_run_shows_the_blocks(cohort, capsys):
    assert run(cohort, "--dry-run", "--participant-label", "01", out="dry") == 0
    assert "60 to 180 s, 300 to 420 s, 540 to 660 s" in capsys.readouterr().out


def test_the_report_has_every_figure_and_the_methods(cohort):
    assert run(cohort, "--reports-only", "--participant-label", "01") == 0
    page = (cohort / "out" / "sub-01.html").read_text()
    assert page.count(", panel ") == 9
    assert "could not be drawn" not in page
    assert "BOLD may miss function" in page
    assert "(Vincent 2013)" in page


def test_the_group_level_needs_no_networks(cohort):
    assert run(cohort, level="group") == 0
    rows, across = (
        pd.read_csv(cohort / "out" / "group" / f"group_{n}.tsv", sep="\t")
        for n in ("cvr", "cvrsummary")
    )
    grey = rows.query("tissue == 'grey' and method == 'jde'")["cvr"]
    np.testing.assert_allclose(grey[1:], [0, 40], atol=5)
    (row,) = across.query("measure == 'cvr' and tissue == 'grey' and method == 'jde'").itertuples()
    assert (row.n, row.mean, row.sd) == pytest.approx((3, grey.mean(), grey.std()))
    page = (cohort / "out" / "group.html").read_text()
    assert "Vasoreactivity" in page
    assert "could not be drawn" not in page


def test_the_validator_finds_no_error(cohort):
    if not (
        validator := shutil.which("bids-validator-deno", path=str(Path(sys.executable).parent))
    ):
        pytest.skip("bids-validator-deno is not installed")
    result = subprocess.run([validator, cohort / "out"], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout
