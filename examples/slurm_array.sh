#!/bin/bash
# Submits one array task for each participant, and then the group level.
#
#   examples/slurm_array.sh BIDS_DIR OUTPUT_DIR [options of bids-mrfparc]
#
# With MRFPARC_IMAGE=/path/bids-mrfparc.sif, the jobs run in that image. sbatch's own variables, such as
# SBATCH_PARTITION, SBATCH_TIMELIMIT and SBATCH_MEM_PER_NODE, override the lines below.
#SBATCH --job-name=mrfparc
#SBATCH --cpus-per-task=2
#SBATCH --mem=3500M
#SBATCH --time=1:00:00
set -euo pipefail

if [[ ${1:-} == --job ]]; then
    level=$2 list=$3 bids=$4 out=$5
    shift 5
    program=(bids-mrfparc)
    if [[ -n ${MRFPARC_IMAGE:-} ]]; then
        # --cleanenv hides SLURM's variables, so the job's share is passed on.
        program=(apptainer run --cleanenv --no-home --bind "$bids:$bids:ro" --bind "$out" "$MRFPARC_IMAGE")
        set -- --nprocs "$SLURM_CPUS_PER_TASK" ${SLURM_MEM_PER_NODE:+--mem "$SLURM_MEM_PER_NODE"} "$@"
    fi
    if [[ $level == participant ]]; then
        set -- "$@" --participant-label "$(sed -n "$((SLURM_ARRAY_TASK_ID + 1))p" "$list")"
    fi
    status=0
    "${program[@]}" "$bids" "$out" "$level" "$@" || status=$?
    echo "exit code $status"
    exit "$status"
fi

if (($# < 2)); then
    echo "usage: $0 BIDS_DIR OUTPUT_DIR [options of bids-mrfparc]" >&2
    exit 2
fi
mkdir -p "$2/logs/slurm"
bids=$(realpath "$1") out=$(realpath "$2") self=$(realpath "$0")
shift 2
logs=$out/logs/slurm
list=$(mktemp "$logs/participants-XXXXXX")
find -L "$bids" -maxdepth 3 -type d -name 'sub-*' -printf '%f\n' -prune | sort -u >"$list"
count=$(wc -l <"$list")
if ((count == 0)); then
    echo "$bids has no sub-* folder." >&2
    exit 2
fi

# An array may hold only so many tasks, so a large cohort takes several.
split --lines="${MRFPARC_ARRAY_SIZE:-1000}" "$list" "$list-"
arrays=
for part in "$list"-*; do
    job=$(sbatch --parsable --array="0-$(($(wc -l <"$part") - 1))" --output="${logs//%/%%}/participant-%A_%a.out" \
        "$self" --job participant "$part" "$bids" "$out" "$@")
    arrays+=:${job%%;*}
done
# afterany: the group level also runs if a participant failed, and names those who are missing.
group=$(sbatch --parsable --dependency="afterany$arrays" --output="${logs//%/%%}/group-%j.out" \
    "$self" --job group "$list" "$bids" "$out" "$@")
echo "Submitted $count participants as job ${arrays#:}, and the group level as job $group. Logs: $logs"
