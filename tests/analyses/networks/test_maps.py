import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial import KDTree

from tests.study import N_VOLUMES, NETWORKS_ONLY, SPACE, in_ras, patient, read, save, scan

pytestmark = pytest.mark.slow

GRID, LESION, ATLAS = patient().template.grid, patient().lesion, patient().template.atlas


def points(mask):
    return GRID.coordinates(np.flatnonzero(mask))


def test_the_surgeons_measures_describe_the_map(clean):
    table, labels = clean.table("softmrf_dseg").set_index("index"), clean.labels("softmrf")
    atlas = np.maximum(ATLAS, clean.labels("atlas"))  # with the cortex that the lesion has pushed
    for k, row in table.iterrows():
        own = points(labels == k)
        distance, shift = (KDTree(points(mask)).query(own)[0] for mask in (LESION, k == atlas))
        left, right = (own[:, 0] < 0).sum(), (own[:, 0] > 0).sum()
        assert row["lesion_distance_mm"] == pytest.approx(distance.min())
        assert row["near_lesion_ml"] == pytest.approx(0.216 * (distance <= 10).sum())
        assert row["laterality"] == pytest.approx((left - right) / (left + right))
        for column, part in (("shift_near_mm", distance <= 20), ("shift_far_mm", distance > 20)):
            assert row[column] == pytest.approx(
                shift[part].mean() if part.any() else np.nan, nan_ok=True
            )
    assert table["shift_far_mm"].max() > 0
    assert 14 in clean.json()["LanguageNetworks"]


def test_the_probabilities_agree_with_the_labels(clean):
    labels, probabilities = (
        clean.labels("softmrf"),
        in_ras(clean.one("*desc-softmrf_probseg.nii.gz")),
    )
    np.testing.assert_allclose(probabilities.sum(axis=3), labels > 0, atol=1e-5)
    np.testing.assert_array_equal(probabilities.argmax(axis=3)[labels > 0] + 1, labels[labels > 0])
    confidence = [probabilities[labels == k, k - 1].mean() for k in range(1, 18)]
    np.testing.assert_allclose(clean.table("softmrf_dseg")["confidence"], confidence, rtol=1e-5)


def test_a_large_atlas_gets_only_the_winning_probability(study, tmp_path):
    atlas = save(
        tmp_path / "a.nii",
        (ATLAS + 17 * (np.indices(ATLAS.shape)[1] // 4)) * (ATLAS > 0).astype(np.int16),
    )
    outcome = study.run("--atlas", atlas, *NETWORKS_ONLY, "--methods", "softmrf").ok()
    winning = in_ras(outcome.one("*desc-softmrf_probseg.nii.gz"))
    np.testing.assert_array_equal(winning > 1 / 9, outcome.labels("softmrf") > 0)


def test_reliability_is_in_the_tables_and_the_group_tests(study):
    outcome = study.run(*NETWORKS_ONLY, "--reliability").ok()
    means = {
        m: outcome.table(f"{m}_dseg")[["split_half_dice", "heldout_homogeneity"]].mean()
        for m in ("atlas", "liu", "softmrf")
    }
    assert means["liu"].iloc[0] < means["softmrf"].iloc[0] < means["atlas"].iloc[0] == 1
    assert means["softmrf"].iloc[1] > means["atlas"].iloc[1]
    study.run(level="group").ok()
    assert {"split_half_dice", "heldout_homogeneity"} <= set(
        read(outcome.one("group_stats.tsv"))["measure"]
    )


def inside_lesion(study, signal, blur_mm=0):
    """The `inlesion` labels of a large lesion in the motor strip that holds `signal` and noise."""
    lesion = np.linalg.norm(GRID.coordinates() - [40, -20, 42], axis=1).reshape(GRID.shape) < 22
    lesion &= patient().template.tissue > 0
    study.add_lesion(f"sub-01_space-{SPACE}_label-L_mask", lesion)

    def fill(bold):
        change = bold - bold.mean(axis=3, keepdims=True)
        change[lesion] = signal + np.random.default_rng(0).standard_normal(
            (lesion.sum(), N_VOLUMES)
        )
        return 1000 + ndimage.gaussian_filter(change, [blur_mm / 2.355 / 6] * 3 + [0])

    study.change_bold(fill)
    labels = study.run("--analyses", "networks", "--methods", "mrf").ok().labels("inlesion")
    assert not labels[~lesion].any()
    return labels[lesion]


@pytest.mark.parametrize("blur_mm", [0, 6])
def test_a_lesion_of_noise_is_empty_even_if_its_neighbours_leak_in(study, blur_mm):
    assert np.mean(inside_lesion(study, 0, blur_mm) > 0) < 0.02


def test_a_lesion_that_only_shares_the_global_signal_is_empty(study):
    cortex = scan().bold[ATLAS > 0].mean(axis=0)
    assert np.mean(inside_lesion(study, 3 * (cortex - cortex.mean())) > 0) < 0.02


@pytest.mark.parametrize("network", [3, 16])
def test_a_lesion_that_holds_a_networks_signal_shows_it(study, network):
    signal = scan().bold[patient().networks == network].mean(axis=0)
    labels = inside_lesion(study, signal - signal.mean())
    assert np.mean(labels == network) > 0.7
    assert set(labels) <= {0, network}
