"""What a lag result says on the one-page summary."""

from bids_mrfparc.derivatives.maps import read_map
from bids_mrfparc.derivatives.records import Record
from bids_mrfparc.derivatives.summary import Limit


def lag_limits(record: Record) -> list[Limit]:
    from_rest, measures = record["Evidence"] == "rest", record["Measures"]
    if not measures and from_rest:
        return [
            Limit("Lag", "Late blood flow was not checked: the scan is too short or noisy.", True)
        ]
    if not measures:
        return [Limit("Vessels", "The breath-hold or gas test gave no usable response.", True)]
    return [_lag(record), *_vessels(record)]


def _lag(record: Record) -> Limit:
    ml, seconds = record["Measures"]["late_ml"], record["Measures"]["late_s"]
    if not ml:
        return Limit("Lag", "No territory gets its blood late.", False)
    text = f"Blood arrives about {seconds:.0f} s late in {ml:.0f} ml of cortex"
    if record["UsedToCorrect"]:
        return Limit("Lag", f"{text}; this was corrected.", True)
    if record["Evidence"] != "rest":
        return Limit("Lag", f"{text}, in the breath-hold or gas test.", True)
    late = read_map(record.file("mask", desc="late"))
    return Limit("Lag", f"{text}; this was not corrected.", True, late)


def _vessels(record: Record) -> list[Limit]:
    ml, from_rest = record["Measures"]["unresponsive_ml"], record["Evidence"] == "rest"
    if not ml:
        return [] if from_rest else [Limit("Vessels", "The vessels respond to CO2.", False)]
    text = f"The vessels do not respond in {ml:.0f} ml, so a silent area may still work"
    ending = " (weaker evidence: from rest)." if from_rest else "."
    return [
        Limit("Vessels", text + ending, True, read_map(record.file("mask", desc="unresponsive")))
    ]
