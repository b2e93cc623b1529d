"""The files of the networks analysis."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..methods.measures import correlation_matrix
from ..spaces.atlas import Atlas
from ..spaces.grid import Grid
from .bundle import Bundle
from .records import Names

MEASURES = {
    "n_voxels": "Number of voxels with this label.",
    "volume_ml": "Their volume, in ml.",
    "cohesion": "Mean correlation of the network's voxels with its reference signal.",
    "retention": "Share of the network's usable atlas voxels that kept their label.",
    "fragmentation": "Share of the network's voxels whose neighbours mostly carry another label.",
    "coverage": "Share of the network's atlas voxels that have signal.",
    "lesion_overlap": "Share of the network's atlas voxels inside the lesion.",
}
CONCORDANCE = {
    "condition": "The task condition.",
    "part": "The body part that its name was read as.",
    "side": "The side of the body, if its name gives one.",
    "networks": "The networks that were compared with the seed.",
    "concordance": "The largest correlation of their references with the seed's mean resting series.",
    "network": "The network that gave it.",
    "seed_voxels": "Size of the seed: the strongest cluster of the task map outside the lesion.",
    "peak_z": "The task map's largest z in the seed, or anywhere if there is no seed.",
    "seed_x": "Where that peak is, in mm.",
    "seed_y": "Where that peak is, in mm.",
    "seed_z": "Where that peak is, in mm.",
    "independent": "False if the task's own runs also stood in for rest.",
    "note": "Why a value is missing, or needs care.",
}


@dataclass(frozen=True)
class NetworkMap:
    """One method's result. Networks are numbered from 0, in the atlas's order."""

    method: str
    labels: np.ndarray
    references: np.ndarray
    measures: dict[str, np.ndarray]
    n_iterations: int
    converged: bool


@dataclass(frozen=True)
class NetworksResult:
    names: Names
    atlas: Atlas
    grid: Grid
    nodes: np.ndarray
    lesion: np.ndarray | None
    maps: list[NetworkMap]
    concordance: dict[str, list[dict[str, Any]]]  # rows, by method
    provenance: dict[str, Any]  # for every sidecar
    summary: dict[str, Any]  # for the record alone
    qc: dict[str, np.ndarray]

    def write(self, root: Path) -> tuple[Path, dict[str, Any]]:
        """Write the files under `root`. Returns the path and content of their record."""
        bundle = Bundle(root, self.provenance)
        for result in self.maps:
            self._write_map(bundle, result)
        if self.lesion is not None:
            bundle.image(
                self.names.path("mask.nii.gz", atlas=False, label="L"),
                self.grid.image(self.lesion.astype(np.uint8)),
                Description="The lesion as it was used: every voxel that overlaps the mask.",
                Type="Lesion",
                Sources=[self.provenance["Lesion"]["Mask"], *self.provenance["Lesion"]["Transforms"]],
            )
        bundle.arrays(self.names.path("qc.npz"), self.qc)
        methods = {m.method: {"Iterations": m.n_iterations, "Converged": m.converged} for m in self.maps}
        record = {"Entities": vars(self.names), **self.provenance, "Methods": methods, **self.summary}
        return self.names.path("networks.json"), record | {"Files": bundle.files}

    def _write_map(self, bundle: Bundle, result: NetworkMap) -> None:
        def path(ending: str) -> Path:
            return self.names.path(ending, desc=result.method)

        atlas = self.atlas
        fit = {"Method": result.method, "Iterations": result.n_iterations, "Converged": result.converged}
        dtype = np.int16 if atlas.ids.max() <= np.iinfo(np.int16).max else np.int32
        bundle.image(
            path("dseg.nii.gz"),
            self.grid.image(self.grid.scatter(self.nodes, atlas.ids[result.labels].astype(dtype))),
            Description="Network labels. 0 is outside the atlas, without signal, or in the lesion (not assessed).",
            **fit,
            LostNetworks=atlas.ids[result.measures["n_voxels"] == 0].tolist(),
            **describe(MEASURES),
        )
        bundle.table(
            path("dseg.tsv"), {"index": atlas.ids, "name": atlas.names, "color": atlas.colors, **result.measures}
        )

        repeats = Counter(atlas.names)
        headers = [f"{name}_{i}" if repeats[name] > 1 else name for i, name in zip(atlas.ids, atlas.names, strict=True)]
        bundle.table(
            path("timeseries.tsv"),
            dict(zip(headers, result.references, strict=True)),
            Description="Each network's mean denoised series, over the kept volumes of the runs in their order.",
            **fit,
        )
        bundle.table(
            path("relmat.tsv"),
            dict(zip(headers, correlation_matrix(result.references), strict=True)),
            Description="Pearson correlations of the reference signals. The rows are in the columns' order.",
            **fit,
        )
        if rows := self.concordance.get(result.method):
            bundle.table(
                path("concordance.tsv"),
                {column: [row.get(column) for row in rows] for column in CONCORDANCE},
                Description="Agreement of the networks with each task's activation (Nandakumar 2018, section 3.2).",
                **fit,
                **describe(CONCORDANCE),
            )


def describe(columns: dict[str, str]) -> dict[str, Any]:
    return {name: {"Description": text} for name, text in columns.items()}
