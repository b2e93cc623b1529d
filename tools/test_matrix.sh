#!/bin/bash
# Runs the tests under each Python that we support, with the oldest and the newest dependencies.
#
#     tools/test_matrix.sh [CELL ...]
#
# A cell is PYTHON-oldest, PYTHON-newest or PYTHON-plain. The last is the newest without the extra
# `raw`, which holds NumPy and SciPy back. Needs micromamba. PYTEST_ADDOPTS picks tests.
set -euo pipefail
cd "$(dirname "$0")/.."

work=$(realpath -m "${MATRIX_DIR:-.matrix}")
export PATH="$work/tools/bin:$PATH"
unset PYTHONPATH PYTHONDONTWRITEBYTECODE

need() { # FOLDER PACKAGE
    [ -d "$work/$1" ] ||
        micromamba create --quiet --yes --override-channels -c conda-forge -p "$work/$1" "$2"
}

run_cell() {
    local python=${1%-*} cell=$work/$1 resolution=highest extras=(--extra raw)
    local first=
    case ${1#*-} in
        oldest) resolution=lowest-direct ;;
        newest) first=antspyx ;; # Otherwise uv takes an older one, to get a newer NumPy.
        plain) extras=() ;;
    esac
    need "python$python" "python=$python"

    # A copy, so that Numba's caches stay apart and the checkout may change meanwhile.
    rm -rf "$cell"
    git init --quiet "$cell"
    git ls-files -z --cached --others --exclude-standard |
        tar --create --null --ignore-failed-read --files-from - | tar --extract --directory "$cell"
    cd "$cell"

    # The test tools are left out here, so that they can't move a version. Releases with no wheel
    # for this Python are passed over; docopt, which PyBIDS needs, has never had one.
    uv venv --quiet --seed --python "$work/python$python/bin/python"
    echo "$first" | uv pip compile --quiet - pyproject.toml "${extras[@]}" \
        --resolution "$resolution" --only-binary :all: --no-binary docopt \
        --no-annotate --no-header -o .venv/versions.txt
    uv pip install --quiet --python .venv --editable '.[test]' --requirement .venv/versions.txt
    xargs <.venv/versions.txt
    .venv/bin/pytest -n 2 --dist loadfile
}

[ $# -gt 0 ] || set -- 3.{11,12,13}-{oldest,newest} 3.13-plain
for name; do
    if ! [[ $name =~ ^3\.[0-9]+-(oldest|newest|plain)$ ]]; then
        echo "$name is not a cell. Name one like 3.12-oldest, 3.13-newest or 3.13-plain." >&2
        exit 2
    fi
done

need tools uv
results=()
for name; do
    echo "== $name"
    # As the condition of an `if`, the cell would go on after a failed step.
    set +e
    (set -e; run_cell "$name")
    code=$?
    set -e
    if [ $code = 0 ]; then results+=("$name passed"); else results+=("$name FAILED"); fi
done
printf '%s\n' "${results[@]}"
[[ ${results[*]} != *FAILED* ]]
