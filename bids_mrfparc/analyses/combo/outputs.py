"""The files of combo mapping."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bids_mrfparc.derivatives.bundle import Bundle, describe
from bids_mrfparc.derivatives.labels import file_labels
from bids_mrfparc.derivatives.records import Names, Record
from bids_mrfparc.spaces.domain import Domain

MAPS = {
    "task": "-log10 p of a positive response to the task.",
    "spontaneous": "Where the condition's network wins the cross-hemisphere parcellation of the "
    "task runs' spontaneous signal: its correlation over the runner-up's. Elsewhere 0.",
    "combo": "The mean of the task map, by Weight, and the spontaneous map, "
    "each over its peak outside the lesion.",
    "anatomical": "The task map inside the atlas's region.",
    "restcombo": "The combo map, with the spontaneous map taken from the resting runs.",
}
SNR = {
    "map": "The approach.",
    "region": "Where it was measured: near the positive electrodes (stimulation), "
    "or in the atlas's region.",
    "signal": "The variance of the region's mean series that the approach uses.",
    "noise": "The rest of its variance, after drift, motion and the other conditions.",
    "snr": "Signal over noise.",
    "uncoupled_share": "Share of the atlas's region where the vessels do not react. "
    "BOLD may miss function there.",
    "cvr_measured_share": "Share of that region where this could be measured.",
}
ROC = {
    "map": "The map that is compared with stimulation.",
    "scope": "Which nodes count as negative: all the others, "
    "those of the stimulated hemisphere, or tested ones.",
    "auc": "The exact area under this map's curve in this scope.",
    "threshold": "As a share of the map's peak outside the lesion. n/a is above every value.",
    "tpr": "Sensitivity.",
    "fpr": "1 - specificity.",
    "true_positives": "Positive nodes that reach the threshold.",
    "false_positives": "Negative nodes that reach the threshold.",
}


@dataclass(frozen=True)
class ContrastMaps:
    """One condition's maps, each (nodes,), its sidecars' facts and the rows of its tables."""

    condition: str
    maps: dict[str, np.ndarray]
    facts: dict[str, Any]
    snr: list[dict[str, Any]]
    roc: list[dict[str, Any]]


@dataclass(frozen=True)
class ComboResult:
    """Every condition of one job. `nodes` are flat indices on the domain."""

    names: Names
    domain: Domain
    nodes: np.ndarray
    contrasts: list[ContrastMaps]
    provenance: dict[str, Any]  # for every sidecar
    summary: dict[str, Any]  # for the record alone
    qc: dict[str, np.ndarray]

    def write(self, root: Path, kept: list[Record]) -> tuple[Path, dict[str, Any]]:
        """Write the files under `root`. Returns the path and content of their record."""
        bundle, listed = Bundle(root, self.provenance), {}
        labels = file_labels([contrast.condition for contrast in self.contrasts])
        for label, contrast in zip(labels, self.contrasts, strict=True):
            listed[label] = contrast.facts | {"Maps": list(contrast.maps)}
            self._write_contrast(bundle, label, contrast)
        bundle.arrays(self.names.path("qc.npz", desc="combo"), self.qc)
        record = {
            "Entities": self.names.stored,
            **self.provenance,
            "Contrasts": listed,
            **self.summary,
        }
        return self.names.path("combo.json"), record | {"Files": bundle.files}

    def _write_contrast(self, bundle: Bundle, label: str, contrast: ContrastMaps) -> None:
        for name, values in contrast.maps.items():
            path = self.names.path("statmap", contrast=label, desc=name)
            volume = self.domain.scatter(self.nodes, values)
            bundle.map(path, self.domain, volume, Description=MAPS[name], **contrast.facts)
        for suffix, rows, meanings, description in (
            ("snr", contrast.snr, SNR, "Signal to noise of each approach (Fox 2016)."),
            ("roc", contrast.roc, ROC, "Each map against electrical stimulation."),
        ):
            if rows:
                columns = {name: text for name, text in meanings.items() if name in rows[0]}
                table = {name: [row[name] for row in rows] for name in columns}
                sidecar = {"Description": description, **contrast.facts, **describe(columns)}
                bundle.table(self.names.path(f"{suffix}.tsv", contrast=label), table, **sidecar)
