"""The group's table of change between visits."""

import pandas as pd

from bids_mrfparc.formats.names import join_entities
from bids_mrfparc.group.cohort import StoredResult
from bids_mrfparc.group.tables import GroupTable

from .change import compare_visits
from .change_pairs import visit_pairs

COLUMNS = {
    "session": "The later visit. The task and run are its own.",
    "earlier_session": "The visit that it is compared with.",
    "side": "The hemisphere.",
    "earlier_ml": "The network's volume at the earlier visit: the sum of the next seven columns.",
    "stable_ml": "Found again in the same place.",
    "moved_ml": "Found again elsewhere, beyond the patient's own split-half noise.",
    "altered_ml": "Outside the lesion, but its pattern is gone, and was not found nearby.",
    "lesion_ml": "Lost to the lesion or resection: its place is inside the later visit's mask.",
    "uncoupled_ml": "Not assessed: the vessels did not respond, at either visit.",
    "no_signal_ml": "Not assessed: the later visit did not map it.",
    "unclear_ml": "Not assessed: no match, in place or elsewhere, stands clear of the noise.",
    "noise_ml": "What the same test calls moved between two halves of one visit's scan. The mean "
    "of both visits.",
    "newly_mapped_ml": "The network's volume at the later visit, where the earlier had no map.",
    "shift_mm": "Mean length of the shift of the part that moved. It tends to be too small.",
    "shift_x_mm": "Its mean shift towards the right.",
    "shift_y_mm": "Its mean shift towards the front.",
    "shift_z_mm": "Its mean shift towards the top.",
    "finding": "The same in words.",
    "note": "Why the visits were not compared, or what needs care.",
}


def change_table(results: list[StoredResult]) -> GroupTable:
    """It has no columns if nobody has two visits."""
    by_participant: dict[str, list[StoredResult]] = {}
    for result in results:
        by_participant.setdefault(result.record.participant, []).append(result)
    parts = [part for own in by_participant.values() for part in _participant_tables(own)]
    rows = pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()
    description = "What became of each network between a participant's visits."
    return GroupTable(rows, description, COLUMNS)


def _participant_tables(results: list[StoredResult]) -> list[pd.DataFrame]:
    by_path, tables = {result.record.path: result for result in results}, []
    for pair in visit_pairs([result.record for result in results]):
        comparison, later = compare_visits(pair), by_path[pair.later.path]
        first = later.identity | {"earlier_session": pair.sessions[0]}
        last = {
            "note": comparison.refusal or " ".join(pair.cautions()),
            "variant": later.variant,
            "source": join_entities(pair.later.names.source),
        }
        measures = [column for column in COLUMNS if column not in (*first, *last)]
        table = comparison.table.assign(**first, **last)
        tables.append(table.reindex(columns=[*first, "index", "name", *measures, *last]))
    return tables
