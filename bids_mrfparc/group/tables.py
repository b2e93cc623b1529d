"""What each analysis gives the group level: tables, and paired tests of its methods."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bids_mrfparc.derivatives.tables import paired_values
from bids_mrfparc.methods.statistics import fdr, paired

STATS = {
    "measure": "What is compared: a column of one of the other group tables.",
    "unit": "A network's index, or a task condition.",
    "method": "The method that is compared.",
    "baseline": "The method that it is compared with.",
    "n": "Participants with both values. One with several results counts once, with their mean.",
    "mean_difference": "Mean of method less baseline.",
    "ci_low": "Lower end of its 95% confidence interval.",
    "ci_high": "Upper end of its 95% confidence interval.",
    "t": "Paired t statistic.",
    "p": "Two-sided paired t-test.",
    "p_fdr": "p after Benjamini-Hochberg correction over the units "
    "of this measure and pair of methods.",
    "p_wilcoxon": "Two-sided Wilcoxon signed-rank test.",
    "variant": "Results are pooled only within one atlas and one set of settings. "
    "Variants lists them.",
}


class GroupTable(NamedTuple):
    """The rows of one group table, and what its sidecar says of it and of each column."""

    rows: pd.DataFrame
    description: str
    columns: dict[str, str]


@dataclass
class Contribution:
    """One analysis's tables, and its rows of group_stats.tsv."""

    tables: dict[str, GroupTable]  # Each becomes group_<name>.tsv.
    stats: list[dict[str, Any]] = field(default_factory=list)


def compare(
    table: pd.DataFrame, unit: str, measure: str, order: Sequence[str]
) -> Iterator[dict[str, Any]]:
    """Rows of STATS for every pair of methods. The one earlier in `order` is the baseline."""
    for variant, rows in table.groupby("variant") if measure in table else []:
        for baseline, method in combinations([m for m in order if m in set(rows["method"])], 2):
            ours, theirs = paired_values(rows, unit, measure, method, baseline)
            tests = [paired(ours[name].to_numpy(), theirs[name].to_numpy()) for name in ours]
            for name, test, adjusted in zip(
                ours, tests, fdr(np.array([test.p for test in tests])), strict=True
            ):
                row = {"measure": measure, "unit": name, "method": method, "baseline": baseline}
                yield row | test._asdict() | {"p_fdr": adjusted, "variant": variant}
