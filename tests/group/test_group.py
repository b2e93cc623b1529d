import json
import shutil

import numpy as np
import pytest
from scipy import stats

from tests.study import Study, in_ras, patient, read, run, write

pytestmark = pytest.mark.slow

LABELS = ["01", "02", "03", "04", "05"]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """Five patients. The first has two visits, and the last no task."""
    study = Study(tmp_path_factory.mktemp("cohort"))
    for seed, label in enumerate(LABELS):
        study.add_patient(label, seed, motor=None if label == "05" else 1.5)
    study.add_run("sub-01_ses-b_task-rest", run=5)
    study.run("--analyses", "networks").ok()
    return study


@pytest.fixture
def out(finished, tmp_path):
    return shutil.copytree(finished.out, tmp_path / "out")


def group(out, *flags):
    """The dataset is an empty folder: only the results may be read."""
    (nothing := out.with_name("nothing")).mkdir(exist_ok=True)
    return run(nothing, out, "group", "--no-report", *flags)


def test_the_statistics_equal_scipys_on_the_same_tables(out):
    group(out).ok()
    networks, results = read(out / "group/group_networks.tsv"), read(out / "group/group_stats.tsv")
    assert list(networks)[:6] == ["participant_id", "session", "task", "run", "method", "index"]
    assert {"cohesion", "retention", "fragmentation", "concordance"} <= set(results["measure"])
    assert {("liu", "atlas"), ("mrf", "atlas"), ("mrf", "liu")} <= set(
        zip(results.method, results.baseline, strict=True)
    )
    tasks = read(out / "group/group_concordance.tsv").rename(columns={"condition": "index"})
    compared = 0
    for (measure, method, baseline), rows in results.groupby(["measure", "method", "baseline"]):
        table = tasks if measure == "concordance" else networks
        means = (
            table.astype({"index": str})
            .groupby(["index", "method", "participant_id"])[measure]
            .mean()
        )
        for row in rows.dropna(subset="p").itertuples():
            a, b = (
                means[row.unit, method]
                .dropna()
                .align(means[row.unit, baseline].dropna(), join="inner")
            )
            test = stats.ttest_rel(a, b)
            expected = (a - b).mean(), *test.confidence_interval(), test.statistic, test.pvalue
            assert row.n == len(a) <= 5
            assert (row.mean_difference, row.ci_low, row.ci_high, row.t, row.p) == pytest.approx(
                expected, abs=1e-5
            )
            assert row.p_wilcoxon == pytest.approx(stats.wilcoxon(a, b).pvalue)
            compared += 1
        tested = rows.dropna(subset="p")
        np.testing.assert_allclose(
            tested["p_fdr"], stats.false_discovery_control(tested["p"]), rtol=1e-5
        )
    assert compared > 100


def test_maps_count_each_participant_once_and_only_where_assessed(out):
    outcome = group(out).ok()
    votes = [
        [in_ras(path) for path in outcome.all(f"sub-{label}_*desc-mrf_dseg.nii.gz")]
        for label in LABELS
    ]
    assert len(votes[0]) == 2
    visits = [np.count_nonzero(own, axis=0) for own in votes]
    assessed = np.count_nonzero(visits, axis=0)
    shares = in_ras(outcome.one("tpl-*desc-mrf_probseg.nii.gz"))
    for k in (3, 16):
        count = sum(
            np.equal(own, k).sum(axis=0) / np.maximum(n, 1)
            for own, n in zip(votes, visits, strict=True)
        )
        np.testing.assert_allclose(shares[..., k - 1], count / np.maximum(assessed, 1), atol=1e-6)
    lesions = np.mean([patient(seed).lesion for seed in range(5)], axis=0)
    np.testing.assert_allclose(in_ras(outcome.one("tpl-*label-L*.nii.gz")), lesions, atol=1e-6)


def test_one_participant_without_a_task_gives_na(out):
    outcome = run(out, out, "group", "--participant-label", "05").ok()
    results = read(out / "group/group_stats.tsv")
    assert results["n"].max() == 1
    assert results["p"].isna().all()
    assert "could not be drawn" not in outcome.log + (out / "group.html").read_text()


def test_unlike_settings_are_not_pooled(finished, out):
    finished.run("--participant-label", "05", "--beta", -2, out=out).ok()
    assert "not pooled: variant 1 has beta -0.5; variant 2 has beta -2" in group(out).ok().log
    assert read(out / "group/group_stats.tsv").groupby("variant")["n"].max().tolist() == [4, 1]


@pytest.mark.parametrize("fault", ["unfinished", "missing", "damaged"])
def test_a_participant_who_is_not_whole_is_left_out(out, fault):
    (record,), (table,) = out.rglob("sub-02*_networks.json"), out.rglob("sub-02*desc-mrf_dseg.tsv")
    if fault == "unfinished":
        write(record, json.loads(record.read_text()) | {"Complete": False})
    else:
        table.unlink() if fault == "missing" else write(table, "index\tname\n1")
    outcome = group(out)
    assert outcome.code == 1
    assert "sub-02 is left out" in outcome.log
    assert read(out / "group/group_networks.tsv")["participant_id"].nunique() == 4


def test_an_empty_or_newer_folder_is_a_usage_error(out, tmp_path):
    group(tmp_path / "none").refused("Run the participant level first", code=2)
    write(out / "dataset_description.json", {"OutputFormatVersion": 99})
    assert "Upgrade bids-mrfparc" in group(out).log
