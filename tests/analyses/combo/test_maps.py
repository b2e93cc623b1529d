from dataclasses import replace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial import KDTree
from sklearn.metrics import roc_auc_score

from bids_mrfparc.dataset.confounds import MOTION
from bids_mrfparc.methods.glm import responses
from bids_mrfparc.simulate.cohort import write_electrodes
from tests.study import N_VOLUMES, SPACE, Study, in_ras, patient, read, run, scan, write

pytestmark = pytest.mark.slow

ONLY = "--analyses", "combo"
GRID, LESION = patient().template.grid, patient().lesion
X = GRID.coordinates()[:, 0].reshape(GRID.shape)
MASK = f"sub-01_space-{SPACE}_label-L_mask"


def statmap(outcome, name, condition="finger", sub="01"):
    return in_ras(outcome.one(f"sub-{sub}*_contrast-{condition}_desc-{name}_statmap.nii.gz"))


@pytest.fixture
def motor(empty):
    empty.add_run("sub-01_task-motor", run=1, task_percent=1.5)
    empty.add_lesion(MASK)
    return empty


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    """The second patient does not do the task."""
    study = Study(tmp_path_factory.mktemp("combo"))
    for seed, percent in enumerate([1.5, 0, 0.5]):
        study.add_patient(label := f"0{seed + 1}", seed, motor=percent)
        write_electrodes(study.root, label, patient(seed))
    # One run leaves 32 degrees of freedom, too few to test a map that rests on them alone.
    for number in (2, 3):
        study.add_run(f"sub-02_task-motor_run-{number}", seed=1, run=number, task_percent=0)
    # The first gets every analysis, to show that they share the readings.
    first = study.run("-v", "--methods", "atlas", "--participant-label", "01").ok()
    others = study.run(*ONLY, "--participant-label", "02", "03").ok()
    return study, replace(first, log=first.log + others.log)


def test_each_condition_gets_its_maps_from_one_reading(cohort):
    _, outcome = cohort
    assert outcome.log.count("sub-01: running read_") == 2
    assert [path.name.split("_")[-2] for path in outcome.all("sub-01*foot*.nii.gz")] == [
        "desc-task"
    ]
    brain = patient().template.tissue > 0
    for condition, network in (("finger", 3), ("tongue", 4)):
        task, spontaneous, blend = (
            statmap(outcome, name, condition) for name in ("task", "spontaneous", "combo")
        )
        np.testing.assert_array_equal(task > 0, brain)
        sidecar = outcome.json(f"sub-01*{condition}_desc-combo_statmap.json")
        healthy = task[brain & ~LESION]
        assert sidecar["Robustness"] == pytest.approx(
            healthy[healthy > healthy.mean() + 2 * healthy.std()].mean()
        )
        weight = min(sidecar["Robustness"], 6) / 12
        expected = (
            weight * task / healthy.max() + (1 - weight) * spontaneous / spontaneous[~LESION].max()
        )
        np.testing.assert_allclose(blend[~LESION], expected[~LESION], atol=1e-5)
        assert blend.max() <= 1
        assert not sidecar["NoBetterThanNoise"]
        area = patient().motor_areas[condition]
        assert all(
            statmap(outcome, name, condition)[area].mean() > 0.3 for name in ("combo", "restcombo")
        )
        assert set(patient().template.atlas[statmap(outcome, "anatomical", condition) > 0]) == {
            network
        }
    assert not statmap(outcome, "anatomical")[np.abs(X) <= 20].any()


def test_a_failed_task_is_flagged_and_the_combo_map_still_finds_the_hand(cohort):
    _, outcome = cohort
    assert outcome.json("sub-02*finger_desc-task_statmap.json")["NoBetterThanNoise"]
    assert "sub-02: The task map of 'finger' is no better than noise" in outcome.log
    area, brain = patient(1).motor_areas["finger"], patient().template.tissue > 0
    task, blend = (
        roc_auc_score(area[brain], statmap(outcome, name, sub="02")[brain])
        for name in ("task", "combo")
    )
    assert blend > max(task, 0.9)


def test_auc_equals_scikit_learns_in_each_scope(cohort):
    study, outcome = cohort
    electrodes, brain = read(study.one("sub-03*_electrodes.tsv")), patient().template.tissue > 0
    coords = GRID.coordinates(np.flatnonzero(brain))
    positive, tested = (
        KDTree(rows[["x", "y", "z"]]).query(coords)[0] <= 6
        for rows in (electrodes.query("ecs == 'hand'"), electrodes)
    )
    scopes = {
        "all": brain[brain],
        "hemisphere": positive | (coords[:, 0] * electrodes["x"][0] > 0),
        "tested": tested,
    }
    for (name, scope), curve in outcome.table("finger_roc", "sub-03").groupby(["map", "scope"]):
        expected = roc_auc_score(
            positive[scopes[scope]], statmap(outcome, name, sub="03")[brain][scopes[scope]]
        )
        assert curve["auc"].to_numpy() == pytest.approx(expected)
        assert np.trapezoid(curve["tpr"], curve["fpr"]) == pytest.approx(expected, abs=0.02)
    snr = outcome.table("finger_snr", "sub-03").set_index("map")
    assert set(snr["region"]) == {"stimulation"}
    assert snr["snr"]["combo"] > max(snr["snr"]["task"], snr["snr"]["spontaneous"]) > 0


def test_the_group_tests_and_pools_the_maps(cohort):
    study, outcome = cohort
    study.run(*ONLY, level="group", report=True).ok()
    assert "could not be drawn" not in outcome.one("group.html").read_text()
    maps, tests = read(outcome.one("group_combo.tsv")), read(outcome.one("group_stats.tsv"))
    tests = tests.set_index(["measure", "unit", "method", "baseline"]).sort_index()
    for measure in ("snr", "auc_all", "auc_tested"):
        means = (
            maps.query("condition != 'foot'").groupby(["method", "participant_id"])[measure].mean()
        )
        row = tests.loc[measure, "all conditions", "combo", "task"]
        assert row["mean_difference"] == pytest.approx((means["combo"] - means["task"]).mean())
        assert row["p_wilcoxon"] == pytest.approx(
            stats.wilcoxon(means["combo"], means["task"]).pvalue
        )
    own = [
        read(path).query("map == 'combo' and scope == 'all'")
        for path in outcome.all("sub-*_roc.tsv")
    ]
    pooled = read(outcome.one("group_roc.tsv")).query("map == 'combo' and scope == 'all'")
    hits = np.sum([curve["true_positives"] for curve in own], axis=0)
    np.testing.assert_allclose(pooled["tpr"], hits / hits[-1], atol=1e-6)


def test_no_lesion_signal_reaches_a_seed(motor, cohort):
    noise = 1e3 * np.random.default_rng(0).standard_normal(N_VOLUMES, np.float32)
    motor.change_bold(lambda bold: np.where(LESION[..., None], noise, bold))
    outcome = motor.run(*ONLY).ok()
    assert LESION[np.isin(patient().template.atlas, [3, 4])].any()
    for name in ("spontaneous", "combo"):
        np.testing.assert_allclose(
            statmap(outcome, name)[~LESION], statmap(cohort[1], name)[~LESION], atol=1e-4
        )


def test_a_left_hand_task_with_a_left_lesion_shows_the_right_hand_area(empty):
    """Each hand has a run of its own."""
    empty.add_lesion(
        MASK, np.linalg.norm(GRID.coordinates() - [-36, -20, 54], axis=1).reshape(GRID.shape) < 14
    )
    events = scan(task_percent=0).events
    response = responses(events, 2.0 * np.arange(N_VOLUMES)).sum(axis=1).astype(np.float32)
    for run_number, (hand, side) in enumerate([("Left", X > 0), ("Right", X < 0)]):
        empty.add_run(f"sub-01_task-tap{hand}", run=run_number)
        area = (patient().motor_areas["finger"] & side)[..., None]
        empty.change_bold(
            lambda bold, area=area: bold * (1 + 0.015 * area * response), f"*{hand}*_bold.nii.gz"
        )
        write(
            empty.root / f"task-tap{hand}_events.tsv",
            pd.DataFrame({"onset": events.onset, "duration": 15}),
        )
    outcome = empty.run(*ONLY, "--no-combo-gsr").ok()
    peak = statmap(outcome, "combo", "tapLeft").argmax()
    assert X.flat[peak] > 20
    assert patient().motor_areas["finger"].flat[peak]
    assert X.flat[statmap(outcome, "task", "tapRight").argmax()] < 0
    sidecar = outcome.json("*tapLeft_desc-combo_statmap.json")
    assert sidecar["ExpectedHemisphere"] == "right"
    assert [run["Regressors"] for run in sidecar["Runs"]] == [[*MOTION, "white_matter", "csf"]] * 2


def test_a_seed_that_the_lesion_wipes_out_costs_only_its_own_map(motor):
    motor.add_lesion(MASK, (patient().template.atlas == 3) & (X < 0))
    outcome = motor.run("--analyses", "networks", "combo", "--methods", "atlas").ok()
    assert "The left seed of the hand area is lost" in outcome.log
    assert not statmap(outcome, "spontaneous")[X > 0].any()
    assert statmap(outcome, "spontaneous", "tongue")[X > 0].any()
    assert outcome.labels("atlas").any()


def test_events_that_do_not_fit_cost_the_networks_nothing(motor):
    write(path := motor.one("*_events.tsv"), read(path).eval("onset = onset * 1000"))
    motor.run().refused("milliseconds", path)
    motor.add_run()
    outcome = motor.run("--methods", "atlas")
    assert (outcome.code, outcome.log.count("milliseconds")) == (1, 1)
    assert outcome.labels("atlas").any()
    assert "milliseconds" in outcome.json()["Warnings"][0]


def test_a_condition_with_no_events_is_told(study):
    assert (
        "'verbs', which has no events"
        in study.run("--task-networks", "verbs=14", "--dry-run").ok().log
    )
    study.run(*ONLY).refused("nothing for combo mapping", "--task-networks")


def test_other_conditions_are_mapped_under_names_that_do_not_collide(motor):
    write(path := motor.one("*_events.tsv"), read(path).replace({"finger": "a b", "tongue": "A-B"}))
    outcome = motor.run(*ONLY, "--task-networks", "a b=16", "A-B=1,2").ok()
    labels = {
        facts["Condition"]: label
        for label, facts in outcome.json("*_combo.json")["Contrasts"].items()
    }
    assert len({label.lower() for label in labels.values()}) == 3
    for condition, networks in (("a b", [16]), ("A-B", [1, 2])):
        found = statmap(outcome, "spontaneous", labels[condition]) > 3
        assert np.isin(patient().networks[found & (patient().networks > 0)], networks).mean() > 0.6


@pytest.mark.filterwarnings("ignore:.*Generation of a mask")
def test_the_task_map_agrees_with_nilearn_on_a_real_run(real_data, tmp_path):
    from nilearn.glm.first_level import FirstLevelModel

    def one(ending):
        return next((real_data / "real").rglob(f"sub-forrest*{ending}"))

    flags = (
        "--participant-label",
        "forrest",
        "--task-networks",
        "face=1,2",
        "--lesion",
        "ignore",
        "--fd-thresh",
        0,
    )
    outcome = run(real_data / "real", tmp_path, "participant", *ONLY, *flags, "--no-report").ok()
    model = FirstLevelModel(
        2, hrf_model="spm", high_pass=1 / 128, smoothing_fwhm=6, mask_img=one("brain_mask.nii.gz")
    )
    events = read(one("events.tsv"))[["onset", "duration", "trial_type"]]
    model.fit(one("preproc_bold.nii.gz"), events, read(one("timeseries.tsv"))[list(MOTION)])
    brain = nib.load(one("brain_mask.nii.gz")).get_fdata() > 0
    theirs = -np.log10(model.compute_contrast("face", output_type="p_value").get_fdata()[brain])
    ours = nib.load(outcome.one("*desc-task_statmap.nii.gz")).get_fdata()[brain]
    assert np.corrcoef(ours, theirs)[0, 1] >= 0.99
