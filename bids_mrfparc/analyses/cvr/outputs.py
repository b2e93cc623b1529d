"""The files of the vasoreactivity analysis."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bids_mrfparc.derivatives.bundle import Bundle, describe
from bids_mrfparc.derivatives.records import Names, Record
from bids_mrfparc.spaces.grid import Grid, Volume

from .matter import GREY, LESION, WHITE
from .methods.design import LAGS, RESPONSE_SECONDS
from .methods.glm import Estimate
from .methods.jde import ParcelFit
from .methods.reactivity import Verdict, quantities
from .tables import SUMMARY

# Not cvr.json, which is how the sidecars of the cvr maps end.
RECORD = "vasoreactivity.json"
TISSUES = {"grey": GREY, "white": WHITE, "lesion": LESION}

_QUANTITIES = {
    "baseperf": ("Baseline perfusion: control less label, on air.", "arbitrary"),
    "deltaperf": ("The plateau of the change in control less label under CO2.", "arbitrary"),
    "deltabold": ("The plateau of the BOLD response, in percent of the signal on air.", "%"),
    "cvr": ("100 x deltaperf / baseperf. 0 where no baseline perfusion was detected.", "%"),
}
_PARCELS = {
    "n_voxels": "Number of voxels in the parcel.",
    "responding": "Posterior share of them in the responding class, whatever its sign.",
    "beta": "Posterior mean of the Ising field's parameter.",
    "threshold": "The least deltaperf that counts as a response.",
    "iterations": "Sweeps of the sampler, with burn-in.",
    "rhat": "Split R-hat: the largest over the shapes, and over 95% of the voxels for the levels.",
    "converged": "Whether rhat is under the limit in Settings.",
}
_RESPONSE = {
    "parcel": "The parcel's index in desc-parcels_dseg.",
    "time": "Seconds since an impulse of CO2.",
    "bold": "Posterior mean of the BOLD response's shape. It sums to 1.",
    "bold_sd": "Its posterior standard deviation.",
    "perfusion": "Posterior mean of the perfusion response's shape. It sums to 1.",
    "perfusion_sd": "Its posterior standard deviation.",
}


@dataclass(frozen=True)
class CvrResult:
    names: Names
    grid: Grid
    nodes: np.ndarray
    matter: np.ndarray  # on the grid
    parcels: np.ndarray  # (nodes,)
    fits: list[ParcelFit]
    estimates: dict[str, Estimate]  # by method
    reactive: np.ndarray  # (nodes,) probabilities
    verdict: Verdict
    end_tidal_change: float | None
    provenance: dict[str, Any]  # for every sidecar
    warnings: list[str]
    fitted: dict[str, Any]  # for the report

    @property
    def measured(self) -> Volume:
        return Volume(self.grid.scatter(self.nodes, self.verdict.measured), self.grid)

    @property
    def uncoupled(self) -> Volume:
        """Grey matter and lesion that were measured and do not react. A lesion may hold cortex."""
        still = self.grid.scatter(self.nodes, self.verdict.measured & ~self.verdict.reactive)
        return Volume(still & np.isin(self.matter, (GREY, LESION)), self.grid)

    def write(self, root: Path, kept: list[Record]) -> tuple[Path, dict[str, Any]]:
        """Write the files under `root`. Returns the path and content of their record."""
        bundle = Bundle(root, self.provenance)
        for method, estimate in self.estimates.items():
            self._write_method(bundle, method, estimate)
        text = "Posterior probability that deltaperf is positive, beyond the parcel's threshold."
        self._write_map(bundle, "reactive", "probseg", self.reactive, Description=text)
        steal = self.grid.scatter(self.nodes, self.verdict.steal)
        for desc, mask, text in (
            (
                "uncoupled",
                self.uncoupled.data,
                "Grey matter and lesion that were measured and do not react to CO2.",
            ),
            (
                "measured",
                self.measured.data,
                "Where there was signal, perfusion, and little enough noise to tell.",
            ),
            ("steal", steal, "Where perfusion falls under CO2."),
        ):
            image = self.grid.image(mask.astype(np.uint8))
            bundle.image(
                self.names.path("mask.nii.gz", desc=desc), image, Description=text, Type="ROI"
            )
        self._write_parcels(bundle)
        rows = list(self._summary())
        bundle.table(
            self.names.path("summary.tsv", desc="tissue"),
            {column: [row.get(column) for row in rows] for column in SUMMARY},
            Description="Each method's values by tissue.",
            **describe(SUMMARY),
        )
        mean = self.grid.scatter(self.nodes, self.estimates["glm"].signal.astype(np.float32))
        backdrop = {"affine": self.grid.affine, "mean": mean, "lesion": self.matter == LESION}
        bundle.arrays(self.names.path("qc.npz"), {**backdrop, "matter": self.matter, **self.fitted})
        return self.names.path(RECORD), {
            "Entities": self.names.stored,
            **self.provenance,
            "Parcels": len(self.fits),
            "UnconvergedParcels": [i for i, fit in enumerate(self.fits, 1) if not fit.converged],
            "UncoupledVolumeMl": round(self.uncoupled.data.sum() * self.grid.voxel_ml, 3),
            "StealVolumeMl": round(steal.sum() * self.grid.voxel_ml, 3),
            "Warnings": self.warnings,
            "Files": bundle.files,
        }

    def _write_map(
        self, bundle: Bundle, desc: str, suffix: str, values: np.ndarray, **metadata: Any
    ) -> None:
        volume = self.grid.scatter(self.nodes, np.nan_to_num(values).astype(np.float32))
        bundle.image(
            self.names.path(f"{suffix}.nii.gz", desc=desc), self.grid.image(volume), **metadata
        )

    def _write_method(self, bundle: Bundle, method: str, estimate: Estimate) -> None:
        values, sds = quantities(estimate)
        spread = "Posterior standard deviation" if method == "jde" else "Standard error"
        for name, (text, units) in _QUANTITIES.items():
            self._write_map(bundle, method, name, values[name], Description=text, Units=units)
            self._write_map(
                bundle,
                f"{method}SD",
                name,
                sds[name],
                Description=f"{spread} of {name}.",
                Units=units,
            )
        if self.end_tidal_change:
            text = "cvr over the change in end-tidal CO2."
            per_mmhg = values["cvr"] / self.end_tidal_change
            self._write_map(
                bundle, f"{method}PerMmHg", "cvr", per_mmhg, Description=text, Units="%/mmHg"
            )
        self._write_map(
            bundle,
            method,
            "rsquared",
            estimate.r_squared,
            Description="Goodness of fit, after drift.",
        )

    def _write_parcels(self, bundle: Bundle) -> None:
        index = np.arange(1, len(self.fits) + 1)
        bundle.image(
            self.names.path("dseg.nii.gz", desc="parcels"),
            self.grid.image(self.grid.scatter(self.nodes, index[self.parcels].astype(np.int32))),
            Description="The parcels that share response shapes. 0 has no signal.",
            **describe(_PARCELS),
        )
        table: dict[str, Any] = {
            "index": index,
            "name": [f"parcel{i}" for i in index],
            "n_voxels": np.bincount(self.parcels),
        }
        table |= {
            name: [getattr(fit, name) for fit in self.fits]
            for name in _PARCELS
            if name not in table
        }
        bundle.table(self.names.path("dseg.tsv", desc="parcels"), table)

        times = np.concatenate([[0], LAGS, [RESPONSE_SECONDS]])
        shapes = np.pad(
            [[fit.shapes, fit.shapes_sd] for fit in self.fits], [(0, 0), (0, 0), (0, 0), (1, 1)]
        )
        columns = [np.repeat(index, len(times)), np.tile(times, len(index))]
        columns += [shapes[:, kind, which].ravel() for which in range(2) for kind in range(2)]
        bundle.table(
            self.names.path("response.tsv", desc="jde"),
            dict(zip(_RESPONSE, columns, strict=True)),
            Description="Each parcel's response shapes.",
            **describe(_RESPONSE),
        )

    def _summary(self) -> Iterator[dict[str, Any]]:
        for method, estimate in self.estimates.items():
            values = quantities(estimate)[0] | {"r_squared": estimate.r_squared}
            values["cvr_per_mmhg"] = values["cvr"] / (self.end_tidal_change or np.nan)
            for tissue, label in TISSUES.items():
                inside = self.matter.flat[self.nodes] == label
                if not inside.any():
                    continue
                row = {"method": method, "tissue": tissue, "n_voxels": inside.sum()}
                known = {
                    name: column[inside & ~np.isnan(column)] for name, column in values.items()
                }
                row |= {name: np.median(column) for name, column in known.items() if len(column)}
                if method == "jde":
                    measured, reactive, steal = ((mask & inside).sum() for mask in self.verdict)
                    row["measured"] = measured / (self.matter == label).sum()
                    if measured:
                        row |= {"not_reactive": 1 - reactive / measured, "steal": steal / measured}
                yield row
