"""The networks section of a participant's report."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from matplotlib.figure import Figure

from ..dataset.images import open_volume
from ..derivatives.files import number, read_rows
from ..derivatives.records import Record
from ..derivatives.tables import method_tables
from ..spaces.grid import Volume
from ..spaces.mesh import bundled_surfaces
from . import charts
from .page import Section, draw
from .slices import Cut, Palette, Widener, compare, lesion_cuts, motor_cuts, overlay, slice_row
from .surfaces import surface_views
from .viewer import slice_viewer


class _Figures:
    """Reads each file when a figure first needs it, so that a damaged one costs only those figures."""

    def __init__(self, record: Record) -> None:
        self.record = record
        self.table = method_tables(record, "dseg")
        self.networks = self.table[self.table["method"] == record.main_method]
        self.palette = Palette(self.networks["index"].to_numpy(), self.networks["color"].tolist())

    @cached_property
    def qc(self) -> dict[str, np.ndarray]:
        with np.load(self.record.file("qc.npz")) as arrays:
            return dict(arrays)

    def volume(self, name: str) -> Volume:
        return Volume.of(self.qc[name], self.qc.get(f"{name}_affine", self.qc["affine"]))

    @cached_property
    def background(self) -> Volume:
        return self.volume("t1w" if "t1w" in self.qc else "mean")

    @cached_property
    def widened(self) -> dict[str, Volume]:
        maps = {m: Volume.read(open_volume(self.record.file("dseg.nii.gz", desc=m))) for m in self.record["Methods"]}
        first = next(iter(maps.values()))
        widen = Widener(Volume(first.data > 0, first.grid), self.qc["lesion"] | (self.qc["atlas"] > 0))
        return {method: widen(labels) for method, labels in maps.items()}

    @cached_property
    def cuts(self) -> list[Cut]:
        return lesion_cuts(self.volume("lesion"))

    def registration(self) -> Iterator[Figure]:
        cuts = [*self.cuts, Cut(2, 0), Cut(2, 50), Cut(1, -22)][:3]
        backgrounds = {"mean": "Mean BOLD"} | ({"t1w": "T1w"} if "t1w" in self.qc else {})
        for name, title in backgrounds.items():
            for with_atlas in (False, True):
                titles = ["", title + " and atlas" * with_atlas, ""]
                figure, axes = slice_row(cuts, titles, self.volume(name), self.volume("lesion"))
                for ax, cut in zip(axes, cuts if with_atlas else [], strict=False):
                    overlay(ax, cut, self.palette.paint(cut.sample(self.volume("atlas")), 0.55))
                yield figure

    def slices(self) -> Iterator[Figure]:
        cuts = [*self.cuts, *motor_cuts(), Cut(2, 4)]
        for cut in sorted(cuts, key=lambda cut: -cut.axis):
            yield compare(cut, self.widened, self.palette, self.background, self.volume("lesion"))

    def surfaces(self) -> Iterator[Figure]:
        vertices = bundled_surfaces()["midthickness"]
        cortex = bundled_surfaces()["yeo17"] > 0
        lesion = self.volume("lesion").at(vertices)
        for method, labels in self.widened.items():
            yield surface_views(method, self.palette.paint(labels.at(vertices) * cortex), lesion)

    def viewer(self) -> str:
        lesion = self.volume("lesion")
        voxels = np.flatnonzero(lesion.data)
        start = tuple(np.median(lesion.grid.coordinates(voxels), axis=0)) if len(voxels) else (38, -22, 56)
        return slice_viewer(self.widened[self.record.main_method], self.palette, self.background, lesion, start)

    def carpets(self) -> Iterator[Figure]:
        for i, run in enumerate(self.record["Runs"]):
            arrays = {name: self.qc[f"run{i}_{name}"] for name in ("keep", "fd", "before", "after", "labels")}
            threshold = self.record["Settings"]["fd_thresh"]
            yield charts.carpet(run["Name"], run["RepetitionTime"], threshold, arrays, self.palette)

    def measures(self) -> Iterator[Figure]:
        return (charts.by_network(self.table, measure) for measure in ("cohesion", "retention"))

    def connectivity(self) -> Figure:
        rows = read_rows(self.record.file("relmat.tsv", desc=self.record.main_method))
        matrix = np.array([[number(cell) for cell in row.values()] for row in rows])
        return charts.connectivity(matrix, self.networks["name"].tolist())


def participant_section(record: Record) -> Section:
    figures, method = _Figures(record), record.main_method
    concordance = method_tables(record, "concordance")
    conditions = [
        rows.iloc[-1].to_dict() | {"scores": rows["concordance"].tolist()}
        for _, rows in (concordance.groupby("condition") if len(concordance) else [])
    ]
    context = {
        "record": record.content,
        "method": method,
        "networks": figures.networks.to_dict("records"),
        "conditions": conditions,
        "registration": draw(
            "registration",
            "The lesion as it was used (cyan outline) and the atlas, over the patient's own images. Check that the "
            "outline is on the lesion and on the correct side, and that the colours follow the cortex.",
            figures.registration,
        ),
        "slices": draw(
            "slices",
            "Each method on the same slices. For display only, the thin ribbon is widened by 3 mm. The lesion has "
            "no colour because it was not assessed: it may still hold working cortex.",
            figures.slices,
        ),
        "surfaces": draw(
            "surfaces",
            "The same labels on an average inflated brain. The lesion is dark where it reaches the cortex.",
            figures.surfaces,
        ),
        "viewer": draw(
            "viewer",
            f"The {method} networks, with the lesion in dark grey. Click to move through the slices.",
            figures.viewer,
        ),
        "carpets": draw(
            "carpet",
            "Framewise displacement (FD), and a sample of voxels ordered by network. Red volumes were dropped. "
            "Stripes across all rows that survive denoising point to artefacts.",
            figures.carpets,
            wide=True,
        ),
        "measures": draw(
            "measures",
            "Cohesion is how well a network's voxels follow its mean signal. It is measured on the data that were "
            "fitted, so higher is not always better. Retention is the share of its atlas voxels that kept their label.",
            figures.measures,
        ),
        "connectivity": draw(
            "connectivity", f"Correlations between the {method} networks' signals.", figures.connectivity
        ),
    }
    return Section(
        f"{record['Atlas']['Name']} networks ({record.title})",
        "networks.html",
        context,
        record["Warnings"],
        _facts(record),
    )


def _facts(record: Record) -> dict[str, str]:
    runs, volume, left = record["Runs"], record["LesionVolumeMl"], record["LesionShareLeft"]
    lesion = "no mask used" if volume is None else "empty mask"
    if left is not None:
        side = "left hemisphere" if left > 0.9 else "right hemisphere" if left < 0.1 else "both hemispheres"
        lesion = f"{volume:.1f} ml left out, {side}"
    seconds, dof = (sum(run[key] for run in runs) for key in ("Seconds", "DegreesOfFreedom"))
    return {
        "Lesion": lesion,
        "Data": f"{len(runs)} run{'s' * (len(runs) > 1)}, {seconds:.0f} s kept, {dof} degrees of freedom",
        "Atlas": f"{record['Atlas']['Name']} in {record.names.source['space']}",
        "Methods": ", ".join(record["Methods"]),
    }
