"""The Dockerfile, Apptainer.def, the pins and the cluster page stay in step."""

import re
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[1]


def found(pattern, name):
    matches = re.findall(pattern, (ROOT / name).read_text(), re.MULTILINE)
    assert matches
    return matches


@pytest.mark.parametrize(
    ("dockerfile", "definition"),
    [
        (r"^ARG (BASE_IMAGE=.*)", r"^ +(BASE_IMAGE=.*)"),
        (r"^ENV (.*)", r"^ +export (PATH=.*)"),
        (r" sh (\S+)", r" sh (\S+)"),
    ],
)
def test_both_recipes_have_one_base_environment_and_script(dockerfile, definition):
    assert found(dockerfile, "Dockerfile") == found(definition, "Apptainer.def")


def test_both_recipes_take_the_same_files():
    assert set(found(r"^!(.*)", ".dockerignore")) == set(found(r"^ +(\S+) /src/", "Apptainer.def"))


def test_the_pins_meet_what_the_package_needs():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    pins = dict(found(r"^(\S+)==(\S+)", "requirements-image.txt"))
    for need in map(Requirement, project["dependencies"] + project["optional-dependencies"]["raw"]):
        if not need.marker or need.marker.evaluate({"python_version": "3.11"}):
            pin = pins.get(canonicalize_name(need.name))
            assert pin and pin in need.specifier, f"{need}: run tools/image/pin.py"


def test_no_command_of_the_cluster_page_escapes_the_make_targets():
    sections = re.split(r"^#+ ", (ROOT / "docs" / "cluster.md").read_text(), flags=re.MULTILINE)
    with_commands = {text.splitlines()[0] for text in sections if "```sh" in text}
    run = {
        heading
        for script in ("tools/test_apptainer.sh", "tools/test_slurm.sh")
        for heading in found(r'page "([^"]+)"', script)
    }
    assert with_commands - run == {"Build it", "Docker"}  # These need a registry.
