import numpy as np

from bids_mrfparc.methods.statistics import fdr, outliers, paired


def test_too_few_pairs_or_no_spread_give_no_test():
    assert paired(np.array([np.nan]), np.array([1.0])).n == 0
    single = paired(np.array([2.0, np.nan]), np.array([1.0, 1.0]))
    assert (single.n, single.mean_difference) == (1, 1)
    assert np.isnan(
        [single.p, paired(np.ones(5), np.ones(5)).p, paired(np.ones(5), np.zeros(5)).t]
    ).all()


def test_a_missing_p_is_not_counted_as_a_test():
    np.testing.assert_allclose(fdr(np.array([0.01, np.nan, 0.04])), [0.02, np.nan, 0.04])


def test_outliers_need_five_values():
    assert outliers(np.array([1, 1.1, 0.9, 1.05, 9])).tolist() == [False] * 4 + [True]
    assert not outliers(np.array([1, 1.1, 0.9, 9])).any()


def test_a_small_difference_is_no_outlier_however_closely_the_others_agree():
    close = np.array([0.570, 0.571, 0.569, 0.572, 0.55])
    assert outliers(close)[-1]
    assert not outliers(close, least=0.1).any()
    assert outliers(np.append(close, 0.3), least=0.1).tolist() == [False] * 5 + [True]
