#!/bin/bash
# Starts SLURM with one node on loopback, and runs the array script and the plugin on three simulated patients,
# one of them corrupt. Needs root on Debian.
set -euo pipefail
cd "$(dirname "$0")/.."

if ! { command -v slurmctld && command -v munged; } >/dev/null; then
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends slurm-wlm munge
fi
S=$(mktemp -d)
chmod a+rx "$S"
stop() {
    for file in "$S"/*.pid; do [[ -s $file ]] && kill "$(<"$file")"; done || true
    sleep 2
    rm -rf "$S"
}
trap stop EXIT

host=$(hostname -s)
export SLURM_CONF=$S/slurm.conf
mkdir "$S/state" "$S/spool"
cat >"$SLURM_CONF" <<END
ClusterName=test
SlurmctldHost=$host(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket=$S/munge.sock
StateSaveLocation=$S/state
SlurmdSpoolDir=$S/spool
SlurmctldPidFile=$S/slurmctld.pid
SlurmdPidFile=$S/slurmd.pid
SlurmctldLogFile=$S/slurmctld.log
SlurmdLogFile=$S/slurmd.log
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_Core
SlurmdParameters=config_overrides
NodeName=$host NodeAddr=127.0.0.1 CPUs=2 RealMemory=4000
PartitionName=debug Nodes=ALL Default=YES State=UP
END
if [[ $(getent ahostsv4 "$host" | head -1) != 127.* ]]; then
    echo "$host does not resolve to loopback, so SLURM would listen on the network." >&2
    exit 1
fi
mungekey -c -k "$S/munge.key"
munged --key-file="$S/munge.key" --socket="$S/munge.sock" --pid-file="$S/munged.pid" --log-file="$S/munged.log" \
    --seed-file="$S/munge.seed"
slurmctld
slurmd
timeout 60 bash -c 'until [[ $(sinfo -h -o %t) == idle ]]; do sleep 1; done'

data="$S/my data"
python -c "import sys, pathlib; from bids_mrfparc.simulate.cohort import simulate_cohort as simulate
simulate(pathlib.Path(sys.argv[1]), 3, voxel_mm=6, motor=False)" "$data"
truncate --size=-1000 "$data"/derivatives/preproc/sub-02/func/*_bold.nii.gz
expect_failure() {
    status=0
    "$@" 2>"$S/log" || status=$?
    cat "$S/log"
    [[ $status == 1 ]] && grep -q "sub-02: an image is cut off" "$S/log"
}

expect_failure bids-mrfparc "$data" "$S/local" participant --no-report

examples/slurm_array.sh "$data" "$S/array" --no-report
timeout 900 bash -c 'while [[ -n $(squeue -h) ]]; do sleep 2; done'
tail -n 3 "$S"/array/logs/slurm/*.out
[[ $(scontrol --oneliner show jobs | grep -c "ExitCode=1:0") == 1 ]]
grep -q "no results: sub-02" "$S"/array/logs/slurm/group-*.out
test -s "$S/array/group/group_stats.tsv"
python tools/same_labels.py "$S/local" "$S/array"

echo '{plugin: SLURM, plugin_args: {sbatch_args: --time=10}}' >"$S/plugin.yml"
expect_failure env -u LOGNAME bids-mrfparc "$data" "$S/plugin" participant --no-report \
    --use-plugin "$S/plugin.yml" --work-dir "$S/work"
python tools/same_labels.py "$S/local" "$S/plugin"
