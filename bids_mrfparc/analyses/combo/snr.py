"""From task runs to the table of each map's signal to noise."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bids_mrfparc.dataset.conditions import Condition
from bids_mrfparc.dataset.runs import Run
from bids_mrfparc.session.sampling import Samples
from bids_mrfparc.session.tasks import task_designs
from bids_mrfparc.spaces.domain import Domain

from .contrasts import Contrast
from .electrodes import Electrodes
from .methods.seeds import LEFT, RIGHT, hemisphere
from .methods.signal_to_noise import Variances, signal_and_noise, signal_variances
from .regions import Regions
from .stimulation import positive_nodes


@dataclass(frozen=True)
class RegionVariances:
    """One run's, for one condition."""

    region: str  # "stimulation" or "atlas"
    variances: Variances


def measure_variances(
    samples: Samples,
    run: Run,
    conditions: list[Condition],
    contrasts: list[Contrast],
    regions: Regions,
    domain: Domain,
    electrodes: Electrodes | None,
    radius: float,
) -> dict[str, RegionVariances]:
    """The step that gives each of the run's conditions the mean variances of its hemispheres."""
    keep, designs = task_designs(samples, run, conditions)
    models = {name: (one.matrix, i) for one in designs for name, i in one.columns.items()}
    coords, healthy = domain.coordinates(samples.nodes), samples.has_signal & ~samples.in_lesion
    side = hemisphere(coords)

    def mean_series(chosen: np.ndarray) -> np.ndarray:
        return samples.stored[chosen].mean(axis=0, dtype=np.float64)[keep]

    found = {}
    for contrast in contrasts:
        name = contrast.condition.name
        if contrast.target is None or name not in models:
            continue
        area = np.isin(samples.nodes, regions.areas[contrast.target]) & healthy
        kind, region = "atlas", area & contrast.on_expected_side(side)
        if electrodes:
            stimulated = positive_nodes(coords, electrodes, contrast, radius) & healthy
            if stimulated.any():
                kind, region = "stimulation", stimulated
        sides = []
        for own_side, other_side in ((LEFT, RIGHT), (RIGHT, LEFT)):
            own, other = region & (side == own_side), area & (side == other_side)
            if own.any():
                opposite = mean_series(other) if other.any() else None
                sides.append(signal_variances(mean_series(own), opposite, *models[name]))
        if sides:
            found[name] = RegionVariances(kind, _mean(sides))
    return found


def snr_rows(runs: list[RegionVariances]) -> list[dict[str, Any]]:
    """One row for each map, from the mean variances of the runs."""
    if not runs:
        return []
    maps, region = signal_and_noise(_mean([run.variances for run in runs])), runs[0].region
    return [
        {"map": name, "region": region, "signal": signal, "noise": noise, "snr": signal / noise}
        for name, (signal, noise) in maps.items()
    ]


def _mean(variances: list[Variances]) -> Variances:
    return Variances(*np.mean(variances, axis=0))
