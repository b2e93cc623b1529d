import json

import pytest

from bids_mrfparc import InputError
from bids_mrfparc.dataset.events import read_events
from bids_mrfparc.formats.names import File
from bids_mrfparc.formats.sidecars import read_json

PLAIN = "onset\tduration\ttrial_type\n10.5\t15\tfinger\n40.25\t0\tpied é\n"
SAVED = {
    "plain": PLAIN.encode(),
    "bom": PLAIN.encode("utf-8-sig"),
    "utf16": PLAIN.encode("utf-16"),
    "utf16 without a mark": PLAIN.encode("utf-16-be"),
    "crlf": PLAIN.replace("\n", "\r\n").encode(),
    "commas": PLAIN.replace("\t", ",").encode(),
    "semicolons and decimal commas": PLAIN.replace("\t", ";").replace(".", ",").encode(),
    "blank rows": PLAIN.replace("\n", "\n\t\t\n\n").encode(),
    "title": f"Events of the onset study\n\n{PLAIN}".encode(),
    "letter case": PLAIN.replace("onset", "Onset").replace("trial_type", "TRIAL_TYPE").encode(),
    "quotes": PLAIN.replace("10.5", '"10.5"').replace("finger", '"finger"').encode(),
    "invisible characters": PLAIN.replace("pied ", "pied\xa0")
    .replace("finger", "finger\0")
    .encode(),
    "extra columns": PLAIN.replace("\n", "\tx\n").encode(),
}


def events_from(tmp_path, content):
    (path := tmp_path / "task-x_events.tsv").write_bytes(content)
    return read_events(File.parse(path), "x", 300)


@pytest.mark.parametrize("form", SAVED)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, form):
    events = events_from(tmp_path, SAVED[form])
    assert (list(events.onset), list(events.duration), events.condition) == (
        [10.5, 40.25],
        [15, 0],
        ("finger", "pied é"),
    )


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"onset\tduration\n1,250\t15\n", "decimals or thousands"),
        (PLAIN.encode("cp1252"), "line 3 is not UTF-8"),
        (b"onset,duration\n10,5,15\n", "line 2 of a table cannot be read"),
        (b"start\tlength\n1\t2\n", "no header row with the columns onset and duration"),
        (b"onset\tduration\nsoon\t2\n", "'soon', which is not a number on line 2"),
        (b"onset\tduration\n10000\t15000\n", "milliseconds"),
        (b"onset\tduration\n10\t-1\n", "negative"),
    ],
)
def test_a_doubtful_table_is_refused_with_the_cause(tmp_path, content, words):
    with pytest.raises(InputError, match=words) as refusal:
        events_from(tmp_path, content)
    assert "task-x_events.tsv" in str(refusal.value)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_sidecar_may_come_from_notepad(tmp_path, encoding):
    (path := tmp_path / "a.json").write_bytes(
        json.dumps({"A": 1}, indent=1).replace("\n", "\r\n").encode(encoding)
    )
    assert read_json(path) == {"A": 1}


def test_a_key_with_two_values_is_refused(tmp_path):
    (path := tmp_path / "a.json").write_text('{"A": 1, "B": NaN, "A": 1}')
    assert read_json(path)["A"] == 1
    path.write_text('{"A": 1, "A": 2}')
    with pytest.raises(InputError, match="gives 'A' two values"):
        read_json(path)


def test_a_broken_sidecar_is_refused_with_its_line(tmp_path):
    (path := tmp_path / "a.json").write_text('{\n"A": 1,\n}')
    with pytest.raises(InputError, match=r"(?s)not valid at line \d.*a\.json"):
        read_json(path)
