"""The group tables of the lag analysis."""

from bids_mrfparc.group.cohort import StoredResult, stack
from bids_mrfparc.group.tables import Contribution, GroupTable

from .outputs import MEASURES, NETWORKS

_COLUMNS = MEASURES | {
    "evidence": "rest, or a challenge that was timed by its events or by its CO2 trace.",
    "lesion_side_s": "The lesion's hemisphere less the other, in seconds.",
    "reactivity_units": "The units of reactivity.",
    "note": "Why there is no map.",
}


def summarise_lag(results: list[StoredResult]) -> Contribution:
    whole, networks = stack(results, "lag"), stack(results, "lagnetworks")
    return Contribution(
        {
            "lag": GroupTable(whole, "Every result's lag and reactivity from BOLD.", _COLUMNS),
            "lagnetworks": GroupTable(networks, "Every result's delay of each network.", NETWORKS),
        }
    )
