"""A participant's vasoreactivity section: Vincent 2013's figures, and the uncoupled tissue."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from scipy import ndimage

from bids_mrfparc.derivatives.records import Record
from bids_mrfparc.derivatives.tables import read_frame
from bids_mrfparc.formats.images import open_volume
from bids_mrfparc.reports.page import Section, draw
from bids_mrfparc.reports.slices import Cut, Palette, overlay, slice_row
from bids_mrfparc.spaces.grid import Volume
from bids_mrfparc.wording import counted

from .matter import GREY, LESION, WHITE
from .tables import cvr_summary

COLORS = {"jde": "#0072b2", "glm": "#e69f00"}
LABELS = {
    "baseperf": "Baseline perfusion (a.u.)",
    "deltaperf": "Perfusion response (a.u.)",
    "deltabold": "BOLD response (%)",
    "cvr": "Reactivity (%)",
    "rsquared": "Goodness of fit (R²)",
}
_STATES = {
    "not measured": "#b8a9d9",
    "reacts": "#009e73",
    "uncoupled": "#f0e442",
    "steal": "#d7191c",
}


class _Figures:
    """Reads each file when a figure needs it, so that a damaged one costs only those figures."""

    def __init__(self, record: Record) -> None:
        self.record = record

    @cached_property
    def qc(self) -> dict[str, np.ndarray]:
        with np.load(self.record.file("qc.npz")) as arrays:
            return dict(arrays)

    def read(self, desc: str, suffix: str) -> Volume:
        return Volume.read(open_volume(self.record.file(f"{suffix}.nii.gz", desc=desc)))

    def volume(self, data: np.ndarray) -> Volume:
        return Volume.of(data, self.qc["affine"])

    @cached_property
    def has_signal(self) -> np.ndarray:
        return self.qc["mean"] != 0

    @cached_property
    def cuts(self) -> list[Cut]:
        """Five axial slices. The first is through the most uncoupled tissue, or else the lesion."""
        grid = self.volume(self.has_signal).grid
        heights = grid.coordinates(np.flatnonzero(self.has_signal))[:, 2]
        spread = np.percentile(heights, [10, 30, 50, 70, 90], method="nearest")
        uncoupled = self.read("uncoupled", "mask").data > 0
        lesion = (self.qc["matter"] == LESION) & self.has_signal
        focus = next(mask for mask in (uncoupled, lesion, self.has_signal) if mask.any())
        density = ndimage.gaussian_filter(focus.astype(np.float32), 2, mode="constant")[focus]
        middle = grid.coordinates(np.flatnonzero(focus))[density.argmax(), 2]
        others = set(np.delete(spread, np.abs(spread - middle).argmin())) - {middle}
        return [Cut(2, z) for z in (middle, *sorted(others))]

    def row(self, cuts: list[Cut], titles: list[str]) -> tuple[Figure, list]:
        mean = self.qc["mean"]
        background = self.volume(
            np.clip(200 * mean / np.percentile(mean[self.has_signal], 99), 0, 255)
        )
        return slice_row(cuts, titles, background, self.volume(self.qc["matter"] == LESION))

    def states(self) -> Figure:
        measured, uncoupled, steal = (
            self.read(desc, "mask").data > 0 for desc in ("measured", "uncoupled", "steal")
        )
        judged = np.isin(self.qc["matter"], (GREY, LESION))
        states = self.volume(np.select([steal, uncoupled, judged & measured, judged], [4, 3, 2, 1]))
        cuts, palette = sorted(self.cuts), Palette(np.arange(1, 5), list(_STATES.values()))
        figure, axes = self.row(cuts, [""] * len(cuts))
        for ax, cut in zip(axes, cuts, strict=True):
            overlay(ax, cut, palette.paint(cut.sample(states).astype(int), 0.85))
        patches = [Patch(color=color, label=name) for name, color in _STATES.items()]
        figure.legend(
            handles=patches,
            loc="upper center",
            ncols=4,
            frameon=False,
            labelcolor="white",
            borderaxespad=0,
        )
        return figure

    def maps(self) -> Iterator[Figure]:
        cut = self.cuts[0]
        for name in ("baseperf", "deltaperf", "deltabold", "cvr"):
            volumes = [self.read(method, name) for method in COLORS]
            top = np.percentile(np.abs(volumes[0].data[self.has_signal]), 98) * 1.3 or 1
            style = (
                {"cmap": "viridis", "vmin": 0}
                if name == "baseperf"
                else {"cmap": "RdBu_r", "vmin": -top}
            )
            figure, axes = self.row([cut] * 2, [method.upper() for method in COLORS])
            for ax, volume in zip(axes, volumes, strict=True):
                shown = overlay(
                    ax, cut, np.ma.masked_equal(cut.sample(volume), 0), vmax=top, **style
                )
            figure.subplots_adjust(right=0.82)
            bar = figure.colorbar(shown, figure.add_axes((0.83, 0.15, 0.02, 0.7)))
            bar.set_label(LABELS[name], color="white")
            bar.ax.tick_params(colors="white")
            yield figure

    def tissues(self) -> Figure:
        figure = Figure((9, 3))
        figure.subplots_adjust(0.07, 0.1, 0.99, 0.87, wspace=0.35)
        for ax, name in zip(
            figure.subplots(1, 3), ("baseperf", "deltaperf", "rsquared"), strict=True
        ):
            for offset, (method, color) in zip((-0.18, 0.18), COLORS.items(), strict=True):
                data = self.read(method, name).data
                ax.boxplot(
                    [
                        data[self.has_signal & (self.qc["matter"] == tissue)]
                        for tissue in (GREY, WHITE)
                    ],
                    positions=np.arange(2) + offset,
                    widths=0.3,
                    showfliers=False,
                    patch_artist=True,
                    boxprops={"facecolor": color, "alpha": 0.7},
                    medianprops={"color": "black"},
                    label=method.upper(),
                )
            ax.set_xticks([0, 1], ["Grey matter", "White matter"])
            ax.set_ylabel(LABELS[name])
        figure.legend(*ax.get_legend_handles_labels(), loc="upper center", ncols=2, frameon=False)
        return figure

    def fits(self) -> Iterator[Figure]:
        times, w, series = (self.qc[name] for name in ("times", "w", "series"))
        for method, color in COLORS.items():
            perfusion, residual = self.qc[f"{method}_perfusion"], self.qc[f"{method}_residual"]
            figure = Figure((5, 4))
            figure.subplots_adjust(0.18, 0.12, 0.97, 0.92, hspace=0.08)
            top, bottom = axes = figure.subplots(2, sharex=True)
            for ax, data, misfit in (
                (top, series - perfusion, residual),
                (bottom, (perfusion + residual) / w, residual / w),
            ):
                ax.plot(times, data, ".", color="#555", markersize=3)
                ax.plot(times, data - misfit, color=color)
            for ax in axes:
                for start, end in self.record["Run"]["CO2Blocks"]:
                    ax.axvspan(start, end, color="#eee", zorder=0)
            where = f"parcel {self.qc['parcel']}, {self.qc['n_voxels']} voxels"
            top.set(title=f"{method.upper()}: {where}", ylabel="BOLD and drift")
            bottom.set(xlabel="Time (s)", ylabel="Control − label", xlim=(times[0], times[-1]))
            yield figure

    def shapes(self) -> Figure:
        table = read_frame(self.record.file("response.tsv", desc="jde"))
        parcels, reactive = self.read("parcels", "dseg").data, self.read("reactive", "probseg").data
        reacts = np.bincount(parcels.ravel(), reactive.ravel()) > np.bincount(parcels.ravel()) / 2
        figure = Figure((9, 3))
        figure.subplots_adjust(0.09, 0.16, 0.99, 0.9, wspace=0.05)
        for ax, name in zip(figure.subplots(1, 2, sharey=True), ("bold", "perfusion"), strict=True):
            curves = table.pivot(index="time", columns="parcel", values=name).loc[:, reacts[1:]]
            if curves.size:
                ax.plot(curves, color=COLORS["jde"], linewidth=0.6, alpha=0.3)
                ax.plot(curves.median(axis=1), color="black", linewidth=2)
            else:
                ax.text(0.5, 0.5, "No parcel reacts", transform=ax.transAxes, ha="center")
            ax.axhline(0, color="#999", linewidth=0.6)
            ax.set(title="BOLD" if name == "bold" else "Perfusion", xlabel="Time (s)")
        figure.axes[0].set_ylabel("Share of the plateau")
        return figure


def participant_section(record: Record) -> Section:
    figures = _Figures(record)
    context = {
        "rows": cvr_summary(record).to_dict("records"),
        "states": draw(
            "uncoupled",
            "Grey matter and lesion (cyan outline) by their response to CO2. "
            "Uncoupled tissue was measured and does not react, and in steal its perfusion falls. "
            "Where it was not measured, nothing is known.",
            figures.states,
            wide=True,
        ),
        "maps": draw(
            "perfusion",
            "Joint detection-estimation (JDE) beside the general linear model (GLM), "
            "on one scale. Blue responses are negative.",
            figures.maps,
        ),
        "tissues": draw(
            "tissues",
            "Each method's values over the voxels outside the lesion.",
            figures.tissues,
            True,
        ),
        "fits": draw(
            "fits",
            "The mean signal of one parcel's reactive grey matter (dots), "
            "split into its two parts, with each method's fit (line). "
            "CO2 blocks are shaded: the signal should rise soon after each begins.",
            figures.fits,
        ),
        "shapes": draw(
            "shapes",
            "The response to an impulse of CO2 in each parcel that mostly reacts, "
            "and their median in black.",
            figures.shapes,
            wide=True,
        ),
    }
    title = "Vasoreactivity"
    if record.title:
        title += f" ({record.title})"
    return Section(title, "cvr.html", context, record["Warnings"], _facts(record))


def _facts(record: Record) -> dict[str, str]:
    run, n_parcels = record["Run"], record["Parcels"]
    kept = run["Volumes"] - run["SetAsideVolumes"] - run["CensoredVolumes"]
    volumes = f"{kept} of {run['Volumes']} volumes"
    if run.get("Shots", 1) > 1:
        volumes += f" of {run['Shots']} shots each"
    end_tidal = "not known"
    if change := run["EndTidalChangeMmHg"]:
        end_tidal = f"{run['EndTidalBaselineMmHg']:.1f} mmHg, {change:+.1f} on CO2"
    uncoupled, steal = record["UncoupledVolumeMl"], record["StealVolumeMl"]
    return {
        "Uncoupled": f"{uncoupled:.1f} ml; steal in {steal:.1f} ml",
        "Data": f"{volumes}, {counted(len(run['CO2Blocks']), 'CO2 block')}",
        "End-tidal CO2": end_tidal,
        "Parcels": f"{n_parcels - len(record['UnconvergedParcels'])} of {n_parcels} converged",
    }
