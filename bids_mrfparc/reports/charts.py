"""Charts that several analyses use."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# With more networks than this, names no longer fit on an axis.
MAX_NAMED = 40


def boxes(
    values: pd.DataFrame,
    names: Sequence[str],
    title: str,
    label: str,
    color: str,
    zero: bool = True,
) -> Figure:
    """One box for each column of a (participants, units) table; one in all, for a large atlas."""
    if len(names) > MAX_NAMED:
        values, names = values.mean(axis=1).to_frame(), ["Mean of networks"]
    figure = Figure((5, 1.3 + max(0.24 * len(names), 0.9)), layout="constrained")
    ax: Axes = figure.subplots()
    columns = [values[column].dropna().to_numpy() for column in values]
    box = {"facecolor": color, "alpha": 0.55}
    ax.boxplot(
        columns,
        orientation="horizontal",
        widths=0.6,
        patch_artist=True,
        boxprops=box,
        medianprops={"color": "black"},
        flierprops={"markersize": 3},
    )
    if len(values) <= 30:
        for position, column in enumerate(columns, 1):
            ax.plot(
                column, np.full(len(column), position), ".", color="black", markersize=3, zorder=3
            )
    if zero:
        ax.axvline(0, color="#c0392b", linewidth=1)
    ax.set_yticks(np.arange(len(names)) + 1, short_names(names))
    ax.locator_params(axis="x", nbins=5)
    ax.set(title=title, xlabel=label, ylim=(len(names) + 0.6, 0.4))
    return figure


def short_names(names: Sequence[str]) -> list[str]:
    """Cut to the length that fits beside an axis."""
    return [name if len(name) <= 24 else "…" + name[-23:] for name in names]
