import numpy as np
import pytest

from bids_mrfparc.analyses.language import priors
from bids_mrfparc.analyses.language.laterality import LATE, Hindrance, laterality_rows
from bids_mrfparc.analyses.language.methods.index import Estimate
from bids_mrfparc.analyses.language.methods.pairs import Pairs
from bids_mrfparc.analyses.language.sources import Source
from bids_mrfparc.spaces.atlas import read_labels

PAIRS = Pairs(np.arange(200).reshape(100, 2), np.arange(100) // 50, np.arange(100) // 10)


def source(name, index, temporal=None, above_noise=True, lost=0):
    """`lost` left frontal nodes have no signal."""
    temporal = index if temporal is None else temporal
    indices = {"frontal": index, "temporal": temporal, "all": (index + temporal) / 2}
    estimates = {
        region: Estimate(value, value + np.linspace(-0.1, 0.1, 50), np.full(2, value), above_noise)
        for region, value in indices.items()
    }
    has_signal = np.ones((100, 2), bool)
    has_signal[:lost, 0] = False
    return Source(name, estimates, has_signal, has_signal.all(axis=1))


def late(left, right=0):
    """So many of the 50 frontal nodes of each side."""
    return Hindrance(LATE, np.arange(100)[:, None] < [left, right])


def sides(sources, *hindrances):
    """Frontal, temporal and all, of the last source."""
    return " ".join(row["side"] for row in laterality_rows(sources, PAIRS, hindrances)[-3:])


@pytest.mark.parametrize(
    ("name", "index", "hindrance", "expected"),
    [
        ("verbs", 0.7, late(15), "left left left"),
        ("verbs", -0.7, late(15), "uncertain right uncertain"),
        ("verbs", 0.0, late(15), "uncertain bilateral uncertain"),
        ("verbs", 0.7, late(0, 15), "uncertain left uncertain"),
        ("verbs", -0.7, late(3), "right right right"),
        ("verbs", -0.7, late(15, 15), "right right right"),
        ("rest", -0.7, late(15), "uncertain uncertain uncertain"),
    ],
)
def test_only_the_hindered_hemisphere_can_still_be_dominant(name, index, hindrance, expected):
    assert sides([source(name, index)], hindrance) == expected


def test_missing_signal_is_a_hindrance_and_too_much_of_it_leaves_no_side():
    assert sides([source("verbs", -0.7, lost=10)]) == "uncertain right uncertain"
    assert sides([source("verbs", 0.7, lost=40)]) == "uncertain left left"
    note = laterality_rows([source("verbs", -0.7, lost=10)], PAIRS, [])[0]["note"]
    assert note == "The scan has no signal in 20% of the left frontal region."


def test_sources_or_regions_that_disagree_give_no_side():
    assert sides([source("rest", -0.5), source("verbs", 0.9)]) == "uncertain uncertain uncertain"
    assert sides([source("verbs", 0.9, temporal=-0.3)]) == "left right uncertain"


def test_only_a_task_can_show_that_language_is_bilateral():
    failed = source("verbs", 0, above_noise=False)
    assert (
        sides([source("rest", 0)])
        == sides([source("rest", 0), failed])
        == "uncertain uncertain uncertain"
    )
    assert sides([source("rest", 0), source("verbs", 0)]) == "bilateral bilateral bilateral"


def test_a_task_counts_more_than_rest_unless_it_failed():
    assert laterality_rows([source("rest", 0), source("verbs", 0.8)], PAIRS, [])[-1]["index"] > 0.6
    failed = source("verbs", -0.9, above_noise=False)
    assert sides([source("rest", 0.5), failed]) == "left left left"


def test_the_priors_are_their_own_mirror_image():
    networks, regions = read_labels(priors.NETWORKS), read_labels(priors.REGIONS)
    points = regions.grid.coordinates()
    mirrored = points * [-1, 1, 1]
    assert np.array_equal(regions.at(points), regions.at(mirrored))
    assert np.array_equal(*(networks.at(p) == priors.LANGUAGE for p in (points, mirrored)))
    broca, wernicke, heschl = np.array([[[-52, 24, 10]], [[-56, -44, 6]], [[-44, -20, 8]]])
    assert [regions.at(p)[0] for p in (broca, wernicke, heschl)] == [1, 2, 0]
    assert networks.at(broca) == priors.LANGUAGE and networks.at(heschl) >= priors.FIRST_SENSORY
