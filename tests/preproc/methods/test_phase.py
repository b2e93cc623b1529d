import numpy as np
import pytest

from bids_mrfparc.preproc.methods.phase import extend_field, is_unwrapped, to_radians, unwrap

pytest.importorskip("skimage")

X, Y, Z = np.indices((24, 24, 12)) - np.reshape([12, 12, 6], (3, 1, 1, 1))
HEAD = X**2 + Y**2 + Z**2 < 100
TRUE = 12 * np.exp(-(X**2 + (Y - 4) ** 2 + Z**2) / 50)
NOISE = np.random.default_rng(0).uniform(-np.pi, np.pi, X.shape)
WRAPPED = np.where(HEAD, np.angle(np.exp(1j * TRUE)), NOISE)
UNITS = {
    "radians": WRAPPED,
    "from 0 to 2 pi": WRAPPED + np.pi,
    "unwrapped": TRUE * HEAD,
    "half turns": WRAPPED / np.pi,
    "degrees": np.degrees(WRAPPED),
    "Siemens": np.round(WRAPPED / np.pi * 4096),
    "12 bits": np.round((WRAPPED / np.pi + 1) * 2047.5),
    "milliradians": np.round(1000 * WRAPPED),
}


@pytest.mark.parametrize("phase", UNITS.values(), ids=UNITS)
def test_a_phase_that_wraps_twice_comes_back_from_any_unit(phase):
    found = unwrap(to_radians(phase), HEAD, 2 * np.pi)
    assert np.abs(found - TRUE + np.median(TRUE[HEAD]))[HEAD].max() < 0.02


def test_integers_that_never_wrap_have_no_known_unit():
    assert to_radians(100 * TRUE) is None
    assert to_radians((3500 + 40 * TRUE) * HEAD) is None


def test_a_wrong_period_leaves_cliffs():
    assert is_unwrapped(unwrap(WRAPPED, HEAD, 2 * np.pi), HEAD, 2 * np.pi)
    assert not is_unwrapped(unwrap(WRAPPED, HEAD, 3.6 * np.pi), HEAD, 3.6 * np.pi)


def test_a_spike_and_the_noise_outside_do_not_reach_the_field():
    measured = np.where(HEAD, TRUE, 100 * NOISE)
    measured[12, 8, 6] += 40
    assert np.abs(extend_field(measured, HEAD, np.full(3, 3.0)) - TRUE)[HEAD].max() < 1
