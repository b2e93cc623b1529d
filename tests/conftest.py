import os
from pathlib import Path

# Set before NumPy, Nipype and ONNX Runtime load, as the commands do.
os.environ.update(NIPYPE_NO_ET="1", NO_ET="1", OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")
os.environ.update(ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS="1", ORT_DISABLE_TELEMETRY="1")

import pytest
from hypothesis import HealthCheck, Phase, settings

from tests.study import Study

# Shrinking an example that runs the whole command would take minutes.
settings.register_profile(
    "quick",
    phases=[Phase.explicit, Phase.generate],
    derandomize=True,
    max_examples=40,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def nothing_fetched(tmp_path_factory):
    """Results must not depend on what this machine's user has downloaded."""
    os.environ["TEMPLATEFLOW_HOME"] = str(tmp_path_factory.mktemp("templateflow"))


@pytest.fixture(scope="session")
def real_data():
    if not os.environ.get("MRFPARC_TEST_DATA"):
        pytest.skip("MRFPARC_TEST_DATA does not name the folder of real data")
    return Path(os.environ["MRFPARC_TEST_DATA"]).absolute()


@pytest.fixture
def empty(tmp_path):
    """A dataset with no participant."""
    return Study(tmp_path)


@pytest.fixture
def study(empty):
    """One patient with a resting run and a lesion mask."""
    return empty.add_patient()


@pytest.fixture(scope="session")
def clean(tmp_path_factory):
    """The results of `study` with the default options. Tests must not change them."""
    return Study(tmp_path_factory.mktemp("clean")).add_patient().run().ok()
