"""The networks section of a participant's report."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from bids_mrfparc.derivatives.files import number, read_rows
from bids_mrfparc.derivatives.maps import read_layers, read_map
from bids_mrfparc.derivatives.records import Record
from bids_mrfparc.formats.names import File
from bids_mrfparc.methods.fit import MAX_DENSE_NETWORKS
from bids_mrfparc.reports.page import Section, draw
from bids_mrfparc.reports.slices import (
    Cut,
    Palette,
    add_colorbar,
    compare,
    lesion_cuts,
    motor_cuts,
    overlay,
    slice_row,
)
from bids_mrfparc.reports.surfaces import surface_views
from bids_mrfparc.reports.volumes import Volumes, lesion_fact
from bids_mrfparc.spaces.domain import Map, as_volume
from bids_mrfparc.spaces.grid import Volume
from bids_mrfparc.spaces.mesh import SUPPORT, bundled_surfaces
from bids_mrfparc.wording import counted

from . import charts
from .stored import lesion_mask, main_method
from .summary import inside_lesion
from .tables import method_tables, reliability_by_method

_MAX_LEADING = 12
_OFF_SURFACE_MM = 5


class _Figures(Volumes):
    def __init__(self, record: Record) -> None:
        super().__init__(record)
        self.table = method_tables(record, "dseg")
        self.networks = self.table[self.table["method"] == main_method(record)]
        self.palette = Palette(self.networks["index"].to_numpy(), self.networks["color"].tolist())
        self.roles = dict.fromkeys(record["LanguageNetworks"], "language")
        self.roles |= dict.fromkeys(record["Atlas"]["MotorNetworks"], "motor")

    @cached_property
    def maps(self) -> dict[str, Map]:
        return {method: self.map("dseg", desc=method) for method in self.record["Methods"]}

    @cached_property
    def volumes(self) -> dict[str, Volume]:
        return {method: self.in_voxels(labels) for method, labels in self.maps.items()}

    def in_voxels(self, values: Map) -> Volume:
        """A surface's values fill the voxels around it, but not the lesion's."""
        if isinstance(values, Volume):
            return values
        return Volume(as_volume(values).data * ~self.qc["lesion"], SUPPORT)

    def on_surface(self, labels: Map) -> np.ndarray:
        """At the average surface's vertices, which can just miss the patient's own cortex."""
        vertices = bundled_surfaces()["midthickness"]
        if not isinstance(labels, Volume):
            return labels.at(vertices)
        return np.append(labels.data, 0)[self.surface_voxels]

    @cached_property
    def surface_voxels(self) -> np.ndarray:
        """For each vertex, the nearest voxel of the atlas or the lesion, or -1."""
        voxels = np.flatnonzero((self.qc["atlas"] > 0) | self.qc["lesion"])
        tree = KDTree(self.volume("atlas").grid.coordinates(voxels), balanced_tree=False)
        found = tree.query(bundled_surfaces()["midthickness"], distance_upper_bound=_OFF_SURFACE_MM)
        return np.append(voxels, -1)[found[1]]

    @cached_property
    def cuts(self) -> list[Cut]:
        return lesion_cuts(self.volume("lesion"))

    def registration(self) -> Iterator[Figure]:
        cuts = [*self.cuts, Cut(2, 0), Cut(2, 50), Cut(1, -22)][:3]
        for title, background in self.backgrounds.items():
            for with_atlas in (False, True):
                titles = ["", f"{title} and atlas" if with_atlas else title, ""]
                figure, axes = slice_row(cuts, titles, background, self.volume("lesion"))
                for ax, cut in zip(axes, cuts if with_atlas else [], strict=False):
                    overlay(ax, cut, self.palette.paint(cut.sample(self.volume("atlas")), 0.55))
                yield figure

    def displacement(self) -> Figure:
        parts = read_layers(self.record.file("displacement", desc="masseffect"))
        vectors = [self.in_voxels(part) for part in parts]
        length = Volume(np.linalg.norm([part.data for part in vectors], axis=0), vectors[0].grid)
        figure, axes = slice_row(
            self.cuts, [""] * len(self.cuts), self.background, self.volume("lesion")
        )
        for ax, cut in zip(axes, self.cuts, strict=True):
            values = np.ma.masked_less(cut.sample(length), 1)
            shown = overlay(ax, cut, values, cmap="viridis", vmin=0, vmax=length.data.max())
        add_colorbar(figure, shown, "mm")
        return figure

    def inlesion(self) -> Iterator[Figure]:
        found = as_volume(self.map("dseg", desc="inlesion"))
        cuts = lesion_cuts(Volume(found.data > 0, found.grid))
        figure, axes = slice_row(cuts, [""] * len(cuts), self.background, self.volume("lesion"))
        for ax, cut in zip(axes, cuts, strict=True):
            overlay(ax, cut, self.palette.paint(cut.sample(found)))
        yield figure

    def slices(self) -> Iterator[Figure]:
        cuts = [*self.cuts, *motor_cuts(), Cut(2, 4)]
        for cut in sorted(cuts, key=lambda cut: -cut.axis):
            yield compare(cut, self.volumes, self.palette, self.background, self.volume("lesion"))

    def surfaces(self) -> Iterator[Figure]:
        vertices = bundled_surfaces()["midthickness"]
        cortex = bundled_surfaces()["yeo17"] > 0
        on_mesh = self.record["Settings"]["mesh"] and self.record["Lesion"]
        lesion = read_map(lesion_mask(self.record)) if on_mesh else self.volume("lesion")
        inside = lesion.at(vertices) > 0
        methods = list(self.maps)
        for method in dict.fromkeys([methods[0], methods[-1]]):
            colors = self.palette.paint(self.on_surface(self.maps[method]) * cortex)
            yield surface_views(method, colors, inside)

    def carpets(self) -> Iterator[Figure]:
        for i, run in enumerate(self.record["Runs"]):
            arrays = {
                name: self.qc[f"run{i}_{name}"]
                for name in ("keep", "fd", "before", "after", "labels")
            }
            threshold = self.record["Settings"]["fd_thresh"]
            yield charts.carpet(run["Name"], run["RepetitionTime"], threshold, arrays, self.palette)

    def measures(self) -> Iterator[Figure]:
        return (charts.by_network(self.table, measure) for measure in ("cohesion", "retention"))

    def connectivity(self) -> Figure:
        rows = read_rows(self.record.file("relmat.tsv", desc=main_method(self.record)))
        matrix = np.array([[number(cell) for cell in row.values()] for row in rows])
        return charts.connectivity(matrix, self.networks["name"].tolist())


def participant_section(record: Record) -> Section:
    figures, method = _Figures(record), main_method(record)
    concordance = method_tables(record, "concordance")
    conditions = [
        rows.iloc[-1].to_dict() | {"scores": rows["concordance"].tolist()}
        for _, rows in (concordance.groupby("condition") if len(concordance) else [])
    ]
    inside, inlesion = inside_lesion(record), None
    if inside:
        caption = "The network that each voxel of the lesion follows."
        inlesion = draw("inlesion", caption, figures.inlesion)
    lesions = record.content.get("MassEffect", [])
    displacement = None
    if any(lesion["Moved"] for lesion in lesions):
        caption = "How far the cortex seems to have moved, judged from its signal."
        displacement = draw("displacement", caption, figures.displacement)
    context = {
        "mass_effect": lesions,
        "displacement": displacement,
        "leading": _leading(figures),
        "reliability": reliability_by_method(figures.table, by=[]),
        "inside": inside,
        "inlesion": inlesion,
        "record": record.content,
        "method": method,
        "networks": figures.networks.to_dict("records"),
        "conditions": conditions,
        "registration": draw(
            "registration",
            "The lesion as it was used (cyan outline) and the atlas, over the patient's own "
            "images. Check that the outline is on the lesion and on the correct side, and that "
            "the colours follow the cortex.",
            figures.registration,
        ),
        "slices": draw(
            "slices",
            "Each method on the same slices. The lesion has no colour because it was not "
            "assessed: it may still hold working cortex.",
            figures.slices,
        ),
        "surfaces": draw(
            "surfaces",
            "The first and the last method on an average inflated brain. The lesion is dark where "
            "it reaches the cortex.",
            figures.surfaces,
        ),
        "carpets": draw(
            "carpet",
            "Framewise displacement (FD), and a sample of voxels ordered by network. Red volumes "
            "were dropped. Stripes across all rows that survive denoising point to artefacts.",
            figures.carpets,
            wide=True,
        ),
        "measures": draw(
            "measures",
            "Cohesion is how well a network's voxels follow its mean signal. It is measured on "
            "the data that were fitted, so higher is not always better. Retention is the share of "
            "its atlas voxels that kept their label.",
            figures.measures,
        ),
        "connectivity": draw(
            "connectivity",
            f"Correlations between the {method} networks' signals.",
            figures.connectivity,
        ),
    }
    return Section(
        f"{record['Atlas']['Name']} networks ({record.title})",
        "networks.html",
        context,
        record["Warnings"],
        _facts(record),
    )


def native_figures(record: Record, maps: list[File]) -> list[File]:
    """The main method's labels. The viewer has the probabilities."""
    method = main_method(record)
    return [file for file in maps if file.suffix == "dseg" and file.get("desc") == method]


def _leading(figures: _Figures) -> list[dict[str, Any]]:
    """Motor and language networks, then the lesion's neighbours. Of a large atlas, the nearest."""
    rows = figures.networks.assign(role=figures.networks["index"].map(figures.roles).fillna(""))
    rows = rows[(rows["role"] != "") | (rows["near_lesion_ml"] > 0)]
    rows = rows.sort_values("lesion_distance_mm", kind="stable", na_position="first")
    if len(figures.networks) > MAX_DENSE_NETWORKS:
        rows = rows.groupby("role").head(_MAX_LEADING)
    return rows.sort_values("role", ascending=False, kind="stable").to_dict("records")


def _facts(record: Record) -> dict[str, str]:
    runs = record["Runs"]
    seconds, dof = (sum(run[key] for run in runs) for key in ("Seconds", "DegreesOfFreedom"))
    return {
        "Lesion": lesion_fact(record),
        "Data": f"{counted(len(runs), 'run')}, {seconds:.0f} s kept, {dof} degrees of freedom",
        "Atlas": f"{record['Atlas']['Name']} in {record.names.source['space']}",
        "Methods": ", ".join(record["Methods"]),
        "Made": record["Made"][:10],
    }
