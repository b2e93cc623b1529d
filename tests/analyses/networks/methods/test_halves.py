import numpy as np

from bids_mrfparc.analyses.networks.methods.halves import independent_halves
from bids_mrfparc.methods.denoise import denoise_to_scores
from bids_mrfparc.methods.signals import unit

N_NODES, N_VOLUMES = 400, 200


def denoised(series, n_regressors):
    regressors = np.random.default_rng(1).standard_normal((N_VOLUMES, n_regressors))
    keep, rows = np.ones(N_VOLUMES, bool), np.arange(N_NODES)
    return denoise_to_scores(series, keep, regressors, 2.0, (0.01, 0.1), rows)


def correlations(series):
    return (unit(series) @ unit(series).T)[np.triu_indices(len(series), 1)]


def agreement(halves):
    return np.corrcoef(*map(correlations, halves))[0, 1]


def noise():
    return np.random.default_rng(0).standard_normal((N_NODES, N_VOLUMES), np.float32)


def test_halves_of_pure_noise_do_not_agree():
    scores, basis = denoised(noise(), 36)
    assert agreement(np.split(scores @ basis, 2, axis=1)) > 0.2
    assert abs(agreement(independent_halves(scores, basis))) < 0.02


def test_an_early_signal_is_in_the_first_half():
    series = noise()
    series[:50, :80] += 3 * np.random.default_rng(2).standard_normal(80)
    first, second = (correlations(half[:50]) for half in independent_halves(*denoised(series, 0)))
    assert first.mean() > 0.7 > 0.4 > second.mean()
