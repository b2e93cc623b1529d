#!/bin/bash
# Runs the array script and the plugin from a plain install, on three simulated patients, one of them corrupt.
source "$(dirname "$0")/testbed.sh"

start_slurm
export BIDS="$scratch/my data"
python -m tools.image.inputs cohort "$BIDS"
truncate --size=-1000 "$BIDS"/derivatives/preproc/sub-02/func/*task-rest*_bold.nii.gz
expect_failure() {
    status=0
    "$@" 2>"$scratch/log" || status=$?
    cat "$scratch/log"
    [[ $status == 1 ]] && grep -q "sub-02: an image is cut off" "$scratch/log"
}
expect_failure bids-mrfparc "$BIDS" "$scratch/local" participant --no-report

examples/slurm_array.sh "$BIDS" "$scratch/array" --no-report
check_array "$scratch/local" "$scratch/array"

export OUT=$scratch/plugin WORK=$scratch/work
unset LOGNAME
expect_failure run_page "A job for each step" "$scratch"
python tools/same_labels.py "$scratch/local" "$OUT"
