"""The group's tables of combo mapping."""

import pandas as pd

from bids_mrfparc.group.cohort import StoredResult, stack
from bids_mrfparc.group.tables import Contribution, GroupTable, compare

from .outputs import ROC

ORDER = ("task", "anatomical", "spontaneous", "restcombo", "combo")
POOLED = "all conditions"
_MEASURES = {
    "method": "The map.",
    "weight": "The task map's share of the combo map.",
    "robustness": "The mean -log10 p of the task map's strongest nodes.",
    "snr": "Signal to noise.",
    "auc_all": "Area under the ROC curve against stimulation, with every other node as negative.",
    "auc_hemisphere": "The same in the stimulated hemisphere.",
    "auc_tested": "The same over tested tissue alone.",
}


def summarise_combo(results: list[StoredResult]) -> Contribution:
    """The tables of all results, and paired tests between the maps."""
    maps = stack(results, "maps")
    tables = {
        "combo": GroupTable(maps, "Every result's conditions and maps.", _MEASURES),
        "roc": GroupTable(
            _pooled(stack(results, "roc")), "ROC curves of all participants' nodes together.", ROC
        ),
    }
    if not len(maps):
        return Contribution(tables)
    # As in the paper, a participant's conditions are also tested together.
    together = maps.assign(source=maps["source"] + maps["condition"], condition=POOLED)
    both = pd.concat([maps, together])
    measures = [name for name in _MEASURES if name.startswith(("snr", "auc")) and name in maps]
    stats = [
        row
        for name in measures
        for row in compare(both.dropna(subset=name), "condition", name, ORDER)
    ]
    return Contribution(tables, stats)


def _pooled(curves: pd.DataFrame) -> pd.DataFrame:
    """Sums the counts at each threshold. The last has every node."""
    if not len(curves):
        return curves
    curve, counts = ["variant", "map", "scope"], ["true_positives", "false_positives"]
    pooled = (
        curves.groupby([*curve, "threshold"], dropna=False, sort=False)[counts].sum().reset_index()
    )
    pooled[["tpr", "fpr"]] = pooled[counts] / pooled.groupby(curve)[counts].transform("max")
    return pooled
