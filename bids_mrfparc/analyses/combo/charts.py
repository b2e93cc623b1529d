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
    figures = []
    for scope, title in (
        ("hemisphere", "Stimulated hemisphere"),
        ("tested", "Tested tissue alone"),
    ):
        figures.append(figure := Figure((5, 3.3), layout="constrained"))
        ax = figure.subplots()
        ax.plot([0, 1], [0, 1], ":", color="#999")
        for name, curve in points[points["scope"] == scope].groupby("map", sort=False):
            ax.plot(
                curve["fpr"],
                curve["tpr"],
                color=MAP_COLORS[name],
                label=name,
                linewidth=1.2 + (name == "combo"),
            )
        ax.set(title=title, xlabel="1 − specificity", ylabel="Sensitivity", aspect="equal")
        figure.legend(loc="outside right center", frameon=False)
    return figures
