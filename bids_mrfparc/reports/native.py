"""The section that shows a result on the participant's own T1w."""

from collections.abc import Iterator
from functools import cached_property, partial, reduce
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from bids_mrfparc.derivatives.files import read_rows
from bids_mrfparc.derivatives.native import is_map
from bids_mrfparc.derivatives.records import Record
from bids_mrfparc.formats.images import open_image, stream_volumes
from bids_mrfparc.formats.names import File
from bids_mrfparc.spaces.grid import Volume

from .page import Section, draw
from .slices import Cut, Palette, lesion_cuts, motor_cuts, overlay, slice_row

_STRONGEST_PERCENT = 5
_CAPTIONS = {
    "dseg": ("labels", "The labels. The lesion and what is outside the atlas were not assessed."),
    "probseg": ("probabilities", "The probability."),
    "statmap": ("maps", f"The strongest {_STRONGEST_PERCENT}% of each map, which is no test."),
}


class _Figures:
    def __init__(self, record: Record) -> None:
        self.record = record
        self.maps = [
            File.parse(record.path.with_name(n))
            for n in record["Files"]
            if is_map(n) and "_space-T1w_" in n
        ]

    @cached_property
    def arrays(self) -> dict[str, np.ndarray]:
        with np.load(
            self.record.path.with_name(Path(self.record["Native"]["Backdrop"]).name)
        ) as arrays:
            return dict(arrays)

    def upright(self, data: np.ndarray, affine: np.ndarray) -> Volume:
        return Volume.of(data, self.arrays["upright"] @ affine)

    def read(self, file: File) -> Volume:
        """Of several volumes, each voxel's largest value."""
        image = open_image(file.path)
        return self.upright(reduce(np.maximum, stream_volumes(image)), image.affine)

    @cached_property
    def lesion(self) -> Volume:
        return self.upright(self.arrays["lesion"], self.arrays["affine"])

    @cached_property
    def cuts(self) -> list[Cut]:
        return [*lesion_cuts(self.lesion), *motor_cuts(), Cut(2, 4)][:4]

    def row(self, file: File) -> tuple[Figure, list]:
        title = ", ".join(file.pick("contrast", "desc").values())
        backdrop = self.upright(self.arrays["t1w"], self.arrays["affine"])
        return slice_row(self.cuts, [title] + [""] * (len(self.cuts) - 1), backdrop, self.lesion)

    def labels(self, files: list[File]) -> Iterator[Figure]:
        for file in files:
            rows = read_rows(file.path.with_name(file.path.name.replace(".nii.gz", ".tsv")))
            palette = Palette(
                np.array([int(row["index"]) for row in rows]), [row["color"] for row in rows]
            )
            volume, (figure, axes) = self.read(file), self.row(file)
            for ax, cut in zip(axes, self.cuts, strict=True):
                overlay(ax, cut, palette.paint(cut.sample(volume), 0.75))
            yield figure

    def values(self, files: list[File]) -> Iterator[Figure]:
        for file in files:
            volume, (figure, axes) = self.read(file), self.row(file)
            low, high = _strongest(volume) if file.suffix == "statmap" else (0.0, 1.0)
            for ax, cut in zip(axes, self.cuts, strict=True):
                shown = np.ma.masked_less_equal(cut.sample(volume), low)
                overlay(ax, cut, shown, cmap="autumn", vmin=low, vmax=high, alpha=0.8)
            axes[-1].set_title(
                f"red {low:.2g}, yellow {high:.2g}", color="white", fontsize=9, pad=3
            )
            yield figure


def _strongest(statistic: Volume) -> tuple[float, float]:
    """The range of a map's highest values. The T1w's grid repeats each, so a sample is enough."""
    sample = statistic.data[::2, ::2, ::2]
    mapped = sample[np.isfinite(sample) & (sample != 0)]
    if not len(mapped):
        return 0.0, 1.0
    low, high = np.maximum(np.percentile(mapped, [100 - _STRONGEST_PERCENT, 100]), 0)
    return low, high


def native_sections(records: list[Record]) -> list[Section]:
    """One for each result that has maps on the T1w to show."""
    sections = [_section(record) for record in records if "Native" in record.content]
    return [section for section in sections if section.context]


def _section(record: Record) -> Section:
    figures = _Figures(record)
    shown = record.analysis.native_figures(record, figures.maps)
    context = {}
    for suffix, (name, caption) in _CAPTIONS.items():
        if files := [file for file in shown if file.suffix == suffix]:
            make = partial(figures.labels if suffix == "dseg" else figures.values, files)
            context[name] = draw(f"native{name}", caption, make, wide=True)
    facts = {
        "T1w": record["Native"]["T1w"].rpartition("/")[2],
        "Maps in space-T1w": str(len(figures.maps)),
    }
    return Section(
        f"On the T1w: {record.analysis.name} ({record.title})",
        "native.html",
        context,
        facts=facts,
    )
