"""The chart of maps against stimulation."""

import pandas as pd
from matplotlib.figure import Figure

MAP_COLORS = {
    "task": "#d55e00",
    "spontaneous": "#0072b2",
    "combo": "#009e73",
    "anatomical": "#777777",
    "restcombo": "#cc79a7",
}


def roc_curves(points: pd.DataFrame) -> list[Figure]:
    """One figure for each scope but the whole brain, from the rows of a roc table."""
    figures = []
    for scope, title in (
        ("hemisphere", "Stimulated hemisphere"),
        ("tested", "Tested tissue alone"),
    ):
        figure = Figure((5, 3.3))
        figure.subplots_adjust(0.12, 0.15, 0.67, 0.9)
        ax = figure.subplots()
        ax.plot([0, 1], [0, 1], ":", color="#999")
        for name, curve in points[points["scope"] == scope].groupby("map", sort=False):
            width = 2.2 if name == "combo" else 1.2
            ax.plot(curve["fpr"], curve["tpr"], color=MAP_COLORS[name], label=name, linewidth=width)
        ax.set(title=title, xlabel="1 − specificity", ylabel="Sensitivity", aspect="equal")
        figure.legend(loc="center right", frameon=False)
        figures.append(figure)
    return figures
