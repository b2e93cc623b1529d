"""The files of the language analysis."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bids_mrfparc.derivatives.bundle import Bundle, describe
from bids_mrfparc.derivatives.labels import file_labels
from bids_mrfparc.derivatives.records import Names, Record
from bids_mrfparc.formats.names import Entities
from bids_mrfparc.spaces.domain import Domain

from .laterality import Hindrance, find_doubts, laterality_rows
from .methods.pairs import Pairs
from .sources import Source
from .tables import COLUMNS

_REST = (
    "The probability of the language network, from rest. Its prior is the same in both "
    "hemispheres, so the map does not tell the side. 0 in the lesion means not assessed."
)
_TASK = "-log10 p of a response to the condition that exceeds its controls', or the baseline."
_COMBINED = (
    "From 0 to 1: how strongly rest or any task speaks for language, in and around the language "
    "regions. It is not a calibrated probability. 0 in the lesion means not assessed."
)


@dataclass(frozen=True)
class TaskMap:
    values: np.ndarray
    desc: str
    facts: dict[str, Any]


@dataclass(frozen=True)
class LanguageResult:
    """Maps have the domain's shape. The sides are judged last, once all hindrances are known."""

    names: Names
    resolution: Entities
    domain: Domain
    pairs: Pairs
    sources: list[Source]
    hindrances: list[Hindrance]
    probability: np.ndarray | None
    tasks: list[TaskMap]
    combined: np.ndarray | None
    provenance: dict[str, Any]  # for every sidecar
    summary: dict[str, Any]  # for the record alone
    qc: dict[str, np.ndarray]

    def write(self, root: Path, kept: list[Record]) -> tuple[Path, dict[str, Any]]:
        """Write the files under `root`. Returns the path and content of their record."""
        bundle, maps, contrasts = Bundle(root, self.provenance), {}, {}
        for name, values, desc, text in (
            ("rest", self.probability, {}, _REST),
            ("combined", self.combined, {"desc": "combined"}, _COMBINED),
        ):
            if values is not None:
                maps[name] = self.resolution | {"label": "language"} | desc
                path = self.names.path("probseg", True, **maps[name])
                bundle.map(path, self.domain, values.astype(np.float32), Description=text)
        labels = file_labels([task.facts["Condition"] for task in self.tasks])
        for label, task in zip(labels, self.tasks, strict=True):
            contrasts[label] = task.facts | {"Map": task.desc}
            path = self.names.path("statmap", contrast=label, desc=task.desc)
            bundle.map(path, self.domain, task.values, Description=_TASK, **task.facts)

        rows = laterality_rows(self.sources, self.pairs, self.hindrances)
        bundle.table(
            self.names.path("laterality.tsv", desc="language"),
            {column: [row[column] for row in rows] for column in COLUMNS},
            Description="The side of language, by each source and region.",
            **describe(COLUMNS),
        )
        bundle.arrays(self.names.path("qc.npz", desc="language"), self.qc)
        return self.names.path("language.json"), {
            "Entities": self.names.stored,
            **self.provenance,
            "Maps": maps,
            "Contrasts": contrasts,
            "Doubts": [doubt.text for doubt in find_doubts(self.pairs, self.hindrances)],
            **self.summary,
            "Files": bundle.files,
        }
