"""Charts of motion, of the networks' measures and of their connectivity."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bids_mrfparc.reports.charts import MAX_NAMED, short_names
from bids_mrfparc.reports.slices import Palette

METHOD_COLORS = {
    "atlas": "#777777",
    "liu": "#e69f00",
    "wang": "#cc79a7",
    "mrf": "#0072b2",
    "softmrf": "#009e73",
}


def carpet(
    name: str, tr: float, threshold: float, arrays: dict[str, np.ndarray], palette: Palette
) -> Figure:
    """Head motion, and a sample of voxels before and after denoising, on one time axis."""
    keep, fd = arrays["keep"], arrays["fd"]
    end = tr * len(keep)
    figure = Figure((8, 4.2))
    figure.subplots_adjust(0.085, 0.11, 0.985, 0.92, hspace=0.12)
    motion, *carpets = figure.subplots(3, sharex=True, height_ratios=[1, 2, 2])
    motion.set(title=name, ylabel="FD (mm)", xlim=(-0.015 * end, end))
    if np.isnan(fd).all():
        motion.text(0.5, 0.5, "No motion estimates", transform=motion.transAxes, ha="center")
    motion.plot(tr * (np.arange(len(keep)) + 0.5), fd, color="black", linewidth=0.9)
    if 0 < threshold < 5:
        motion.axhline(threshold, color="#c0392b", linestyle=":", linewidth=1)
    motion.set_ylim(bottom=0)
    after = np.zeros((len(arrays["after"]), len(keep)))
    after[:, keep] = arrays["after"]
    dropped = np.zeros((1, len(keep), 4))
    dropped[:, ~keep] = 0.75, 0.22, 0.17, 1
    for ax, values, label in zip(
        carpets, (arrays["before"], after), ("Before", "After"), strict=True
    ):
        ax.imshow(
            values,
            "gray",
            aspect="auto",
            vmin=-90,
            vmax=90,
            extent=(0, end, 0, 1),
            interpolation="nearest",
        )
        strip = palette.paint(arrays["labels"][:, None])
        ax.imshow(strip, aspect="auto", extent=(-0.015 * end, 0, 0, 1), interpolation="nearest")
        ax.set(ylabel=label, yticks=[])
    carpets[1].imshow(dropped, aspect="auto", extent=(0, end, 0, 1), interpolation="nearest")
    carpets[1].set(xlabel="Time (s)", xlim=(-0.015 * end, end))
    return figure


def by_network(table: pd.DataFrame, measure: str) -> Figure:
    """A measure for each network and method; its distribution, for a large atlas."""
    names = table.drop_duplicates("index")["name"].tolist()
    height = 1.3 + 0.22 * len(names) if len(names) <= MAX_NAMED else 3.5
    figure = Figure((5, height))
    figure.subplots_adjust(_name_inches(names) / 5, 0.55 / height, 0.96, 1 - 0.4 / height)
    ax = figure.subplots()
    for (method, rows), marker in zip(table.groupby("method", sort=False), "s^oDv", strict=False):
        style = {"color": METHOD_COLORS[method], "label": method}
        if len(names) <= MAX_NAMED:
            ax.plot(rows[measure], np.arange(len(names)), marker, markersize=5, **style)
        else:
            ax.hist(rows[measure].dropna(), 30, histtype="step", linewidth=1.5, **style)
    if len(names) <= MAX_NAMED:
        ax.set_yticks(np.arange(len(names)), short_names(names))
        ax.set_ylim(len(names) - 0.5, -0.5)
        ax.grid(axis="y", color="#eee")
    else:
        ax.set_ylabel("Networks")
    ax.set_xlabel(measure.capitalize())
    figure.legend(loc="upper center", ncols=5, frameon=False, columnspacing=1, handletextpad=0.2)
    return figure


def _name_inches(names: Sequence[str]) -> float:
    """Room for the names beside an axis. Letting Matplotlib measure them doubles a chart's time."""
    if len(names) > MAX_NAMED:
        return 0.7
    return 0.35 + 0.09 * max(map(len, short_names(names)))


def connectivity(matrix: np.ndarray, names: Sequence[str]) -> Figure:
    figure = Figure((6, 5.2))
    figure.subplots_adjust(_name_inches(names) / 6, _name_inches(names) / 5.2, 0.95, 0.98)
    ax = figure.subplots()
    ax.set_facecolor("#999")
    figure.colorbar(ax.imshow(matrix, "RdBu_r", vmin=-1, vmax=1), label="Correlation", shrink=0.7)
    if len(names) <= MAX_NAMED:
        ax.set_xticks(np.arange(len(names)), short_names(names), rotation=90, fontsize=9)
        ax.set_yticks(np.arange(len(names)), short_names(names), fontsize=9)
    return figure
