import numpy as np
from nilearn.glm import compute_contrast
from nilearn.glm.first_level import run_glm
from scipy import signal

from bids_mrfparc.methods import glm
from bids_mrfparc.simulate.scans import motor_events


def test_z_scores_equal_nilearns():
    rng, times = np.random.default_rng(0), 2.0 * np.arange(150)
    keep, task = rng.random(150) > 0.05, glm.responses(motor_events(300), times)
    design = glm.design_matrix(task, rng.standard_normal((150, 6)), times, keep)
    noise = [
        signal.lfilter([1], [1, -rho], rng.standard_normal(150))
        for rho in np.linspace(-0.5, 0.9, 600)
    ]
    series = (noise + rng.standard_normal((600, 3)) @ task.T + 50).astype(np.float32)
    fit = run_glm(series[:, keep].T.astype(float), design, noise_model="ar1")
    expected = [
        compute_contrast(*fit, np.eye(design.shape[1])[i], stat_type="t").z_score() for i in (0, 2)
    ]
    series[0] = 7
    z = glm.z_scores(series, keep, design, [0, 2])
    np.testing.assert_allclose(z[:, 1:], np.array(expected)[:, 1:], atol=1e-3)
    assert not z[:, 0].any()


def test_a_condition_that_another_explains_cannot_be_estimated():
    times = 2.0 * np.arange(150)
    task = glm.responses(motor_events(300), times)[:, [0, 0, 1]]
    design = glm.design_matrix(task, np.empty((150, 0)), times, np.ones(150, bool))
    assert [glm.estimable(design, i) for i in range(3)] == [False, False, True]
