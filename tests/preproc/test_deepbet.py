import os
import sys

import pytest

from bids_mrfparc.preproc import deepbet


def test_telemetry_is_off_before_onnx_runtime_is_imported(tmp_path, monkeypatch):
    stand_in = "import os\nraise ImportError(os.environ.get('ORT_DISABLE_TELEMETRY'))"
    (tmp_path / "onnxruntime.py").write_text(stand_in)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "onnxruntime", raising=False)
    monkeypatch.setitem(os.environ, "ORT_DISABLE_TELEMETRY", "0")
    with pytest.raises(ImportError, match=r"^1$"):
        deepbet._network.__wrapped__()
