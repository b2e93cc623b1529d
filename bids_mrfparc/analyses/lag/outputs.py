"""The files of the lag analysis."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bids_mrfparc.derivatives.bundle import Bundle, describe
from bids_mrfparc.derivatives.files import Columns
from bids_mrfparc.derivatives.records import Names, Record
from bids_mrfparc.spaces.domain import Domain

MEASURES = {
    "valid_share": "Share of the cortex whose delay can be trusted.",
    "fit": "Median strength of the fit in the cortex.",
    "left_s": "Mean valid delay of the left cortex, outside the lesion, in seconds.",
    "right_s": "The same on the right.",
    "difference_s": "Left less right. Positive if the left hemisphere is later.",
    "late_ml": "Cortex in late territories, in ml.",
    "late_s": "Its median delay, in seconds.",
    "reactivity": "Median response of the cortex to a challenge, in the stronger hemisphere.",
    "unresponsive_ml": "Cortex whose vessels do not respond, in ml.",
}
NETWORKS = {
    "delay_s": "Mean valid delay in the atlas's network, outside the lesion, in seconds.",
    "left_s": "The same in its left half.",
    "right_s": "The same in its right half.",
    "difference_s": "Left less right. Positive if the left half is later.",
    "late_share": "Share of the network in a late territory.",
    "valid_share": "Share of the network whose delay can be trusted.",
}
_MAPS = {
    "lag": "Delay of the blood's signal behind that of healthy cortex. Positive is late. "
    "Outside desc-lagvalid it was not measured: it is 0, or that of a late territory around it.",
    "lagfit": "Correlation of the locally pooled signal with the reference, at its delay.",
    "lagvalid": "Where the delay can be trusted.",
    "late": "Territories whose delay is large and sure.",
    "unresponsive": "Where the vessels do not respond, so that a silent area may still work.",
    "boldcvrvalid": "Where the noise would let a missing response show.",
}
_REACTIVITY = {
    "rest": "Size of the whole brain's resting signal at each node's own delay, with 1 for usual "
    "cortex. This is weaker evidence of reactivity than a challenge with CO2.",
    "events": "Peak response to the breath-holds or the gas, at each node's own delay.",
    "trace": "Response to end-tidal CO2, at each node's own delay.",
}


@dataclass(frozen=True)
class LagMaps:
    """Maps have one value for each of `nodes`, and go by their `desc`."""

    nodes: np.ndarray
    statmaps: dict[str, np.ndarray]
    masks: dict[str, np.ndarray]
    reactivity_units: str
    networks: Columns
    measures: dict[str, float]


@dataclass(frozen=True)
class LagResult:
    names: Names
    domain: Domain
    maps: LagMaps | None
    provenance: dict[str, Any]  # for every sidecar
    summary: dict[str, Any]  # for the record alone
    qc: dict[str, np.ndarray]

    def write(self, root: Path, kept: list[Record]) -> tuple[Path, dict[str, Any]]:
        """Write the files under `root`. Returns the path and content of their record."""
        bundle = Bundle(root, self.provenance)
        record = {"Entities": self.names.stored, **self.provenance, **self.summary}
        record |= {"Measures": None, "ReactivityUnits": None}
        if self.maps:
            self._write_maps(bundle, self.maps)
            record["ReactivityUnits"] = self.maps.reactivity_units
            record["Measures"] = {
                name: None if np.isnan(value) else round(float(value), 3)
                for name, value in self.maps.measures.items()
            }
        return self.names.path("haemodynamics.json"), record | {"Files": bundle.files}

    def _write_maps(self, bundle: Bundle, maps: LagMaps) -> None:
        texts = _MAPS | {"boldcvr": _REACTIVITY[self.provenance["Evidence"]]}
        units = {"lag": "s", "lagfit": "arbitrary", "boldcvr": maps.reactivity_units}
        for desc, values in maps.statmaps.items():
            statmap = self.domain.scatter(maps.nodes, values.astype(np.float32))
            stem = self.names.path("statmap", desc=desc)
            bundle.map(stem, self.domain, statmap, Description=texts[desc], Units=units[desc])
        for desc, values in maps.masks.items():
            mask = self.domain.scatter(maps.nodes, values.astype(np.uint8))
            stem = self.names.path("mask", desc=desc)
            bundle.map(stem, self.domain, mask, Description=texts[desc], Type="ROI")
        bundle.table(
            self.names.path("delays.tsv"),
            maps.networks,
            Description="The delay of each network.",
            **describe(NETWORKS),
        )
        bundle.arrays(self.names.path("qc.npz", desc="haemodynamics"), self.qc)
