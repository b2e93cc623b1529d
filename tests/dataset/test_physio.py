import gzip

import numpy as np
import pytest

from bids_mrfparc.dataset.index import Index, find_datasets
from bids_mrfparc.dataset.physio import find_trace
from bids_mrfparc.errors import InputError
from bids_mrfparc.formats.names import File
from tests.study import write


def trace(study, first_lines):
    seconds = np.arange(0, 120, 0.25)
    co2 = np.where(seconds > 60, 48, 40) * (seconds % 4 < 2)
    path = study.path("sub-01_task-co2_physio.json")
    write(path, {"SamplingFrequency": 4, "StartTime": 0, "Columns": ["cardiac", "co2"]})
    text = first_lines + "".join(f"1\t{value}\n" for value in co2)
    path.with_suffix(".tsv.gz").write_bytes(gzip.compress(text.encode()))
    bold = File.parse(study.path("sub-01_task-co2_bold.nii"), "fmriprep", study.preproc)
    return find_trace(Index(find_datasets(study.root), "01"), bold, 0, 110)


def test_no_line_of_text_shifts_the_samples(empty):
    np.testing.assert_array_equal(trace(empty, "cardiac\tco2\n").seconds, trace(empty, "").seconds)
    with pytest.raises(InputError, match="starts with a line of text"):
        trace(empty, "Patient 7\t\n")
