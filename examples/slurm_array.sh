#!/bin/bash
# Submits one array task for each participant, and then the group level.
#
#   examples/slurm_array.sh BIDS_DIR OUTPUT_DIR [options of bids-mrfparc]
#
# With MRFPARC_IMAGE=/path/bids-mrfparc.sif, the jobs run in that image. They then see only these two folders,
# and those in APPTAINER_BIND. sbatch's own variables, such as SBATCH_PARTITION, SBATCH_TIMELIMIT and
# SBATCH_MEM_PER_NODE, override the lines below.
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
        # With --containall, /tmp is a few MB of memory unless it is given a folder.
        scratch=$(mktemp -d)
        trap 'rm -rf "$scratch"' EXIT
        program=("$(command -v apptainer || echo singularity)" run --cleanenv --containall --no-home --pwd /
            --workdir "$scratch" --bind "$bids:$bids:ro" --bind "$out")
        # --cleanenv hides the variables that give the job's share of the node.
        for name in SLURM_CPUS_PER_TASK SLURM_CPUS_ON_NODE SLURM_MEM_PER_NODE SLURM_MEM_PER_CPU; do
            if [[ -n ${!name:-} ]]; then program+=(--env "$name=${!name}"); fi
        done
        program+=("$MRFPARC_IMAGE")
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
if [[ -n ${MRFPARC_IMAGE:-} ]]; then
    if [[ ! -e $MRFPARC_IMAGE ]]; then
        echo "MRFPARC_IMAGE names $MRFPARC_IMAGE, which does not exist." >&2
        exit 2
    fi
    if [[ $bids$out == *[,:]* ]]; then
        echo "Apptainer cannot bind a path with a comma or a colon. Rename $bids or $out." >&2
        exit 2
    fi
fi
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
