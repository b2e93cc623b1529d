import numpy as np
import pytest

from bids_mrfparc.session.series_file import SeriesFile

N_NODES = 14_000  # more than one block of the longest series


@pytest.fixture(params=[1, 16, 41])
def pair(request, tmp_path):
    """A file, and the array that it was filled from."""
    array = np.random.default_rng(0).standard_normal((N_NODES, request.param), np.float32)
    stored = SeriesFile(tmp_path / "series", *array.shape)
    for values, column in zip(array.T, stored.columns(), strict=True):
        assert not column.any()
        column[:] = values
    return stored, array


@pytest.mark.parametrize(
    "rows",
    [
        slice(None),
        slice(5, 900, 7),
        np.arange(N_NODES) % 3 == 0,
        np.array([[9, 2, 2], [N_NODES - 1, 0, 4]]),
        np.array([], int),
    ],
)
def test_rows_are_those_of_the_array(pair, rows):
    stored, array = pair
    np.testing.assert_array_equal(stored[rows], array[rows], strict=True)


@pytest.mark.parametrize("nodes", [[], [0], [40, 41, 700, N_NODES - 1]])
def test_replacing_rows_changes_no_others(pair, nodes):
    stored, array = pair
    chosen = np.isin(np.arange(N_NODES), nodes)
    stored[chosen] = array[chosen] = 10 + array[chosen]
    np.testing.assert_array_equal(stored[:], array)
