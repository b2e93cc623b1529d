"""The files of the networks analysis."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from bids_mrfparc.derivatives.bundle import Bundle, describe
from bids_mrfparc.derivatives.files import Columns, write_json
from bids_mrfparc.derivatives.maps import Legend
from bids_mrfparc.derivatives.records import Names, Record
from bids_mrfparc.methods.fit import MAX_DENSE_NETWORKS
from bids_mrfparc.spaces.atlas import Atlas
from bids_mrfparc.spaces.domain import Domain
from bids_mrfparc.spaces.grid import Grid

from .methods.measures import correlation_matrix
from .stored import lesion_mask

MEASURES = {
    "n_voxels": "Number of voxels, or vertices, with this label.",
    "volume_ml": "Their volume, in ml. On a surface, their area times 2.5 mm.",
    "cohesion": "Mean correlation of the network's voxels with its reference signal.",
    "retention": "Share of the network's usable atlas voxels that kept their label.",
    "fragmentation": "Share of the network's voxels whose neighbours mostly carry another label.",
    "coverage": "Share of the network's atlas voxels that have signal.",
    "lesion_overlap": "Share of the network's atlas voxels inside the lesion.",
    "laterality": "(left - right) / (left + right) of the network's volume.",
    "lesion_distance_mm": "Least distance from the network to the lesion, between voxel centres.",
    "near_lesion_ml": "The network's volume within 10 mm of the lesion.",
    "shift_near_mm": "Mean distance of its voxels from the atlas's network, within 20 mm of the "
    "lesion.",
    "shift_far_mm": "The same, farther from the lesion.",
    "uncoupled_share": "Share of the network where the vessels do not respond. BOLD may miss "
    "function there.",
    "cvr_measured_share": "Share of the network where that could be measured.",
    "confidence": "Mean probability of the label among the network's voxels.",
    "split_half_dice": "Dice between fits to the two halves of the data. Stability, not accuracy: "
    "the atlas gets 1.",
    "heldout_homogeneity": "Mean correlation between two of its voxels, in the half of the data "
    "that was not fitted.",
}
CONCORDANCE = {
    "condition": "The task condition.",
    "part": "The body part that its name was read as.",
    "side": "The side of the body, if its name gives one.",
    "networks": "The networks that were compared with the seed.",
    "concordance": "The largest correlation of their references with the seed's mean resting "
    "series.",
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
    probabilities: csr_array | None


@dataclass(frozen=True)
class NetworksResult:
    names: Names
    atlas: Atlas
    domain: Domain
    nodes: np.ndarray
    lesion: np.ndarray | None
    inlesion: np.ndarray | None  # networks counted from 1
    displacement: np.ndarray | None  # (nodes, 3) in mm
    maps: list[NetworkMap]
    concordance: dict[str, list[dict[str, Any]]]  # rows, by method
    provenance: dict[str, Any]  # for every sidecar
    summary: dict[str, Any]  # for the record alone
    qc: dict[str, np.ndarray]

    def write(self, root: Path, kept: list[Record]) -> tuple[Path, dict[str, Any]]:
        """Write the files under `root`. Returns the path and content of their record."""
        # BIDS has no name for maps on a surface. Beside those alone this file would be an orphan.
        if isinstance(self.domain, Grid):
            name = f"atlas-{self.atlas.entities['atlas']}_description.json"
            write_json(root / name, self.atlas.description)
        bundle = Bundle(root, self.provenance)
        for result in self.maps:
            self._write_map(bundle, result)
        record: dict[str, Any] = {"Entities": self.names.stored, **self.provenance}
        if self.lesion is not None:
            record |= self._write_lesion(bundle, self.lesion, kept)
        if self.inlesion is not None:
            self._write_inlesion(bundle, self.inlesion)
        if self.displacement is not None:
            self._write_displacement(bundle, self.displacement)
        bundle.arrays(self.names.path("qc.npz"), self.qc)
        record["Methods"] = {
            m.method: {"Iterations": m.n_iterations, "Converged": m.converged} for m in self.maps
        }
        return self.names.path("networks.json"), record | self.summary | {"Files": bundle.files}

    def _write_lesion(
        self, bundle: Bundle, lesion: np.ndarray, kept: list[Record]
    ) -> dict[str, Any]:
        """The first atlas's result has the mask's plain name, and another's adds its atlas."""
        source, plain = self.provenance["Lesion"], self.names.path("mask", atlas=False, label="L")
        taken = any(
            lesion_mask(other).name == plain.name
            for other in kept
            if other.analysis.name == "networks" and other["Lesion"]
        )
        bundle.map(
            self.names.path("mask", taken, label="L"),
            self.domain,
            lesion.astype(np.uint8),
            Description="The lesion as it was used: "
            "every voxel that overlaps the mask, or vertex beside it.",
            Type="Lesion",
            Sources=[source["Mask"], *source["Transforms"]],
        )
        return {"LesionMaskNamesAtlas": taken}

    def _write_displacement(self, bundle: Bundle, vectors: np.ndarray) -> None:
        bundle.layers(
            self.names.path("displacement", desc="masseffect"),
            self.domain,
            ("x", "y", "z"),
            (self.domain.scatter(self.nodes, part) for part in vectors.T.astype(np.float32)),
            Description="How far the lesion seems to have moved the cortex that is now at each "
            "node, towards the template's right, front and top. 0 unless the evidence is clear.",
            Units="mm",
            MassEffect=self.summary["MassEffect"],
        )

    def _write_labels(
        self, bundle: Bundle, stem: Path, numbers: np.ndarray, **metadata: Any
    ) -> None:
        """`numbers` count the atlas's networks from 1."""
        atlas = self.atlas
        ids = np.append(0, atlas.ids).astype(
            np.int16 if atlas.ids.max() <= np.iinfo(np.int16).max else np.int32
        )
        bundle.map(
            stem,
            self.domain,
            ids[numbers],
            Legend(atlas.ids, atlas.names, atlas.colors),
            **metadata,
        )

    def _write_probabilities(
        self, bundle: Bundle, stem: Path, probabilities: csr_array, fit: dict[str, Any]
    ) -> None:
        if len(self.atlas.ids) > MAX_DENSE_NETWORKS:
            winning = self.domain.scatter(self.nodes, probabilities.max(axis=1).toarray().ravel())
            bundle.map(
                stem,
                self.domain,
                winning,
                Description="The probability of each node's label.",
                **fit,
            )
        else:
            layers = (
                self.domain.scatter(self.nodes, column) for column in probabilities.toarray().T
            )
            description = "The probability of each network, in the order of the dseg table."
            bundle.layers(
                stem, self.domain, self.atlas.names, layers, Description=description, **fit
            )

    def _write_inlesion(self, bundle: Bundle, numbers: np.ndarray) -> None:
        atlas, nodes = self.atlas, np.flatnonzero(numbers)
        self._write_labels(
            bundle,
            self.names.path("dseg", desc="inlesion"),
            numbers,
            Description="Exploratory. Inside the lesion, the network that a node's own signal "
            "follows beyond chance and blur from outside. 0 does not mean that the tissue has no "
            "function, or that it is safe to remove.",
            Method=self.maps[-1].method,
        )
        found = numbers.flat[nodes] - 1
        table: Columns = {
            "index": atlas.ids,
            "name": atlas.names,
            "color": atlas.colors,
            "n_voxels": np.bincount(found, minlength=len(atlas.ids)),
            "volume_ml": np.bincount(found, self.domain.sizes(nodes), len(atlas.ids)),
        }
        bundle.table(self.names.path("dseg.tsv", desc="inlesion"), table)

    def _write_map(self, bundle: Bundle, result: NetworkMap) -> None:
        def path(ending: str) -> Path:
            return self.names.path(ending, desc=result.method)

        atlas = self.atlas
        fit = {
            "Method": result.method,
            "Iterations": result.n_iterations,
            "Converged": result.converged,
        }
        self._write_labels(
            bundle,
            path("dseg"),
            self.domain.scatter(self.nodes, result.labels + 1),
            Description="Network labels. 0 is outside the atlas, without signal, or in the lesion "
            "(not assessed).",
            **fit,
            LostNetworks=atlas.ids[result.measures["n_voxels"] == 0].tolist(),
            **describe({name: MEASURES[name] for name in result.measures}),
        )
        if result.probabilities is not None:
            self._write_probabilities(bundle, path("probseg"), result.probabilities, fit)
        bundle.table(
            path("dseg.tsv"),
            {"index": atlas.ids, "name": atlas.names, "color": atlas.colors, **result.measures},
        )

        repeats = Counter(atlas.names)
        headers = [
            f"{name}_{i}" if repeats[name] > 1 else name
            for i, name in zip(atlas.ids, atlas.names, strict=True)
        ]
        bundle.table(
            path("timeseries.tsv"),
            dict(zip(headers, result.references, strict=True)),
            Description="Each network's mean denoised series, over the kept volumes of the runs "
            "in their order.",
            **fit,
        )
        bundle.table(
            path("relmat.tsv"),
            dict(zip(headers, correlation_matrix(result.references), strict=True)),
            Description="Pearson correlations of the reference signals. The rows are in the "
            "columns' order.",
            **fit,
        )
        if rows := self.concordance.get(result.method):
            bundle.table(
                path("concordance.tsv"),
                {column: [row.get(column) for row in rows] for column in CONCORDANCE},
                Description="Agreement of the networks with each task's activation (Nandakumar "
                "2018, section 3.2).",
                **fit,
                **describe(CONCORDANCE),
            )
