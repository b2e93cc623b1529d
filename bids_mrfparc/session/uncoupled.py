"""Tells the BOLD results how much of each network lies where the vessels do not react."""

from dataclasses import replace

import numpy as np

from bids_mrfparc.analyses.combo.outputs import ComboResult
from bids_mrfparc.analyses.cvr.outputs import CvrResult
from bids_mrfparc.analyses.networks.outputs import NetworksResult
from bids_mrfparc.methods.signals import mean_by_label

# Noise alone puts 1 or 2% of healthy grey matter in the mask.
NOTABLE_SHARE = 0.05


def add_uncoupled(
    result: NetworksResult | ComboResult, cvr: list[CvrResult]
) -> NetworksResult | ComboResult:
    """`cvr` holds the same visit's ASL runs. Tissue counts as uncoupled if any of them says so."""
    points = result.domain.coordinates(result.nodes)
    uncoupled = np.any([run.uncoupled.at(points) for run in cvr], axis=0)
    measured = np.any([run.measured.at(points) for run in cvr], axis=0)
    sources = [f"bids::{run.names.path('mask.nii.gz', desc='uncoupled').as_posix()}" for run in cvr]
    result = replace(
        result, provenance=result.provenance | {"Sources": result.provenance["Sources"] + sources}
    )

    if isinstance(result, NetworksResult):
        for one in result.maps:
            for name, mask in (("uncoupled_share", uncoupled), ("cvr_measured_share", measured)):
                one.measures[name] = mean_by_label(mask, one.labels, len(result.atlas.ids))
        shares = list(
            zip(result.atlas.names, result.maps[-1].measures["uncoupled_share"], strict=True)
        )
    else:
        shares = []
        for contrast in result.contrasts:
            # The atlas's region, since BOLD maps leave out the very tissue in question.
            if "anatomical" in contrast.maps and (region := contrast.maps["anatomical"] > 0).any():
                share, known = float(uncoupled[region].mean()), float(measured[region].mean())
                contrast.facts.update(UncoupledShare=share, CvrMeasuredShare=known)
                for row in contrast.snr:
                    row.update(uncoupled_share=share, cvr_measured_share=known)
                shares.append((f"the region of {contrast.condition!r}", share))

    if notable := sorted(
        (pair for pair in shares if pair[1] >= NOTABLE_SHARE), key=lambda pair: -pair[1]
    ):
        listed = ", ".join(
            f"{share:.0%} of {name}" for name, share in notable[:8]
        ) + ", and more" * (len(notable) > 8)
        result.summary["Warnings"].append(
            f"The vessels do not react to CO2 in {listed}. BOLD may miss function there."
        )
    return result
