"""The networks' part of the summary: hand, face and vision, found by the networks' names."""

import re
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bids_mrfparc.derivatives.maps import Legend
from bids_mrfparc.derivatives.records import Record
from bids_mrfparc.derivatives.summary import (
    Area,
    AreaName,
    Certainty,
    Evidence,
    Limit,
    Maps,
    NetworkLabels,
)
from bids_mrfparc.derivatives.tables import read_frame
from bids_mrfparc.methods.fit import MAX_DENSE_NETWORKS
from bids_mrfparc.spaces.grid import Volume

from .methods.measures import LEAST_LEFT_RIGHT
from .stored import main_method

_UPPER_STRIP, _LOWER_STRIP = re.compile("SomMotA"), re.compile("SomMotB")
_VISUAL = re.compile(r"(?<![a-z])vis(ual)?(cent|peri|[a-c])?(?![a-z])", re.IGNORECASE)
_LEAST_INSIDE_ML = 0.3
# Masks that had moved nothing in a real run were taken for pushes of up to 8 mm.
_HEALTHY_OFFSET_MM = 8.5
_STABLE_DICE = 0.6
_ENOUGH_COVERAGE = 0.8


def areas(record: Record) -> list[Area]:
    """There are none for an atlas whose names mark no network as motor or visual."""
    table = _table(record)
    motor = table["index"].isin(record["Atlas"]["MotorNetworks"])
    upper, lower, visual = (
        table["name"].map(lambda name, pattern=pattern: bool(pattern.search(str(name))))
        for pattern in (_UPPER_STRIP, _LOWER_STRIP, _VISUAL)
    )
    is_divided = bool(upper.any() and lower.any())
    # In the order of the Yeo atlases, so that their probabilities are read in one pass.
    members: dict[AreaName, pd.Series] = {
        "vision": visual,
        "hand": upper if is_divided else motor,
        "face": lower if is_divided else motor,
    }
    evidence = Evidence.ATLAS if main_method(record) == "atlas" else Evidence.REST
    return [
        Area(
            name,
            evidence,
            partial(_probability, record, table["index"].to_numpy(), chosen.to_numpy()),
            *_certainty(table[chosen], evidence, record.content.get("LeftRightCorrelation")),
            holds_hand_and_face=name != "vision" and not is_divided,
        )
        for name, chosen in members.items()
        if chosen.any()
    ]


def network_labels(record: Record) -> NetworkLabels:
    table = _table(record)
    names = [str(name) for name in table["name"]]
    legend = Legend(table["index"].tolist(), names, table["color"].tolist())
    return NetworkLabels(record.file("dseg", desc=main_method(record)), legend)


def limits(record: Record) -> list[Limit]:
    found = []
    if record.content.get("TaskRunsStoodIn"):
        found.append(Limit("Data", "There was no resting scan, so task scans stood in.", False))
    if not record["Settings"].get("mesh") and "mask" not in record["Settings"]:
        text = "This atlas may leave cortex blank, so an area can be nearer than it is shown."
        found.append(Limit("Data", text, True))
    for lesion in record.content.get("MassEffect", []):
        if lesion["Moved"]:
            how = "pushed aside" if lesion["DisplacementMm"] > 0 else "pulled in"
            mm = abs(lesion["DisplacementMm"])
            text = f"The cortex beside it seems {how} by about {mm:.0f} mm."
            if mm < _HEALTHY_OFFSET_MM:
                text += " Healthy cortex can lie that far from the atlas too."
            found.append(Limit("Lesion", text, True))
    inside = inside_lesion(record)
    motor_ml = sum(r["volume_ml"] for r in inside if r["index"] in record["Atlas"]["MotorNetworks"])
    if motor_ml >= _LEAST_INSIDE_ML:
        text = f"{motor_ml:.1f} ml of it behaves like a motor network (an exploratory test)."
        found.append(Limit("Lesion", text, True))
    return found


def inside_lesion(record: Record) -> list[dict[str, Any]]:
    """The rows of the networks that some voxel of the lesion follows."""
    if not record["Lesion"]:
        return []
    rows = read_frame(record.file("dseg.tsv", desc="inlesion")).to_dict("records")
    return [row for row in rows if row["n_voxels"]]


def _table(record: Record) -> pd.DataFrame:
    path = record.file("dseg.tsv", desc=main_method(record))
    return read_frame(path, needed=("index", "name", "color", "coverage"))


def _probability(record: Record, ids: np.ndarray, chosen: np.ndarray, maps: Maps) -> Volume:
    """Of the networks that are `chosen` among `ids`. It is 0 or 1 for a method that gives none."""
    method = main_method(record)
    probabilities = record.file("probseg", desc=method)
    if method == "softmrf" and len(ids) <= MAX_DENSE_NETWORKS:
        return maps.read(probabilities, np.flatnonzero(chosen).tolist())
    # A large atlas stores only the winning parcel's probability, which says nothing of the area's.
    labels = maps.read(record.file("dseg", desc=method))
    return Volume(np.isin(labels.data, ids[chosen]).astype(np.float32), labels.grid)


def _certainty(
    networks: pd.DataFrame, evidence: Evidence, left_right: float | None
) -> tuple[Certainty, str]:
    """Rest alone is never more than moderately sure: a stable map can still be wrong."""
    if evidence == Evidence.ATLAS:
        return Certainty.LOW, "not this patient's own map"
    if left_right is not None and left_right < LEAST_LEFT_RIGHT:
        return Certainty.LOW, "the scan shows no networks"
    if networks["coverage"].mean() < _ENOUGH_COVERAGE:
        return Certainty.LOW, "the scan misses part of it"
    if "split_half_dice" not in networks or networks["split_half_dice"].isna().all():
        return Certainty.MODERATE, "no task confirms it"
    if networks["split_half_dice"].mean() < _STABLE_DICE:
        return Certainty.LOW, "halves of the scan disagree"
    return Certainty.MODERATE, "halves of the scan agree"
