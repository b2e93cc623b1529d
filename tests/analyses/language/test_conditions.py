from argparse import Namespace

import pytest

from bids_mrfparc.analyses.language.conditions import read_contrasts
from bids_mrfparc.analyses.language.options import read_options
from bids_mrfparc.errors import InputError


def read(task, trial_types, *flags):
    chosen = read_options(Namespace(language_conditions=flags)).conditions
    return {c.name: list(c.controls) for c in read_contrasts(trial_types.split(), task, chosen)}


@pytest.mark.parametrize(
    ("task", "trial_types", "expected"),
    [
        ("covertverbgeneration", "Task", {"covertverbgeneration_Task": []}),
        ("overtwordrepetition", "overtwordrepetition", {"overtwordrepetition": []}),
        ("LANGUAGE", "cue math story", {"story": ["math"]}),
        ("langloc", "nonwords sentences", {"sentences": ["nonwords"]}),
        ("rhymejudgment", "pseudoword word", {"word": ["pseudoword"]}),
        ("clinical", "PictureNaming rest scrambled", {"PictureNaming": ["scrambled"]}),
        ("listen", "reversed_speech speech", {"speech": ["reversed_speech"]}),
        ("listen", "non-speech speech tones", {"speech": ["non-speech", "tones"]}),
        ("verbalfluency", "off on", {"verbalfluency_on": []}),
        ("wordgen", "finger_tapping generate", {"wordgen_generate": []}),
        ("SentenceCompletion", "control task", {"SentenceCompletion_task": ["control"]}),
        ("battery", "hand naming verbs", {"naming": [], "verbs": []}),
        ("clinical", "fixation words", {"words": []}),
        ("naming", "A B", {}),
        ("naming", "control", {}),
        ("localizer", "faces houses words", {}),
        ("wordmemory", "new old", {}),
        ("history", "on", {}),
        ("reverb", "on", {}),
        ("verbalmemory", "on", {}),
        ("motor", "finger lips", {}),
        ("music", "listening", {}),
    ],
)
def test_names_are_read_as_language_and_its_controls(task, trial_types, expected):
    assert read(task, trial_types) == expected


def test_the_flag_beats_the_names():
    assert read("naming", "A B", "a=B") == {"naming_A": ["B"]}
    assert read("exp", "A B rest", "Exp=b") == {"exp_A": ["B"]}
    assert read("language", "math story", "story") == {"story": []}
    assert read("exp", "combined", "combined") == {"exp_combined": []}


@pytest.mark.parametrize("text", ["=math", "story=", "story=a,,b", "story=Story"])
def test_a_malformed_flag_is_refused(text):
    with pytest.raises(InputError, match="story=math"):
        read("exp", "story", text)
