"""What a lag result says on the one-page summary."""

from bids_mrfparc.derivatives.maps import read_map
from bids_mrfparc.derivatives.records import Record
from bids_mrfparc.derivatives.summary import Limit

from .methods.reactivity import LEAST_TIMED_FIT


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
    if record["Evidence"] != "rest" and record["Measures"]["fit"] < LEAST_TIMED_FIT:
        return Limit("Lag", "The response to the breath-holds or gas was too weak to time.", False)
    if not ml:
        when = "at rest" if record["Evidence"] == "rest" else "in the breath-hold or gas test"
        return Limit("Lag", f"No territory gets its blood late {when}.", False)
    text = f"Blood arrives about {seconds:.0f} s late in {ml:.0f} ml of cortex"
    if record["UsedToCorrect"]:
        return Limit("Lag", f"{text}; this was corrected.", True)
    if record["Evidence"] != "rest":
        return Limit("Lag", f"{text}, in the breath-hold or gas test.", True)
    late = read_map(record.file("mask", desc="late"))
    return Limit("Lag", f"{text}; this was not corrected.", True, late)


def _vessels(record: Record) -> list[Limit]:
    ml, from_rest = record["Measures"]["unresponsive_ml"], record["Evidence"] == "rest"
    # Rest never rules anything out, so where it was measured does not matter.
    measured = None if from_rest else read_map(record.file("mask", desc="boldcvrvalid"))
    if not ml:
        text = "The vessels respond to CO2, where that could be measured."
        return [] if from_rest else [Limit("Vessels", text, False, measured=measured)]
    text = f"The vessels do not respond in {ml:.0f} ml, so a silent area may still work"
    ending = " (weaker evidence: from rest)." if from_rest else "."
    unresponsive = read_map(record.file("mask", desc="unresponsive"))
    return [Limit("Vessels", text + ending, True, unresponsive, measured)]
