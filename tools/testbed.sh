# What the tests of the image and of SLURM share. They need root on Debian.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

# With TESTBED=FOLDER, the base, Apptainer and the image are kept there, and a later run reuses them.
scratch=$(mktemp -d)
kept=${TESTBED:-$scratch}
chmod a+rx "$scratch"
clean_up() {
    for file in "$scratch"/*.pid; do [[ -s $file ]] && kill "$(<"$file")"; done || true
    sleep 2
    rm -rf --one-file-system "$scratch"
}
trap clean_up EXIT

fail() {
    echo "FAILED: $*" >&2
    exit 1
}

need() {
    if ! dpkg --status "$@" >/dev/null 2>&1; then
        apt-get update -qq
        DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@"
    fi
}

# The commands under one heading of the cluster page, as they are written there. With none, a command that fails.
page() {
    awk -v wanted="$1" '
        /^```/ { in_block = !in_block; next }
        !in_block && sub(/^#+ /, "") { heading = $0 }
        in_block && heading == wanted { print; found = 1 }
        END { if (!found) print "false # docs/cluster.md has no commands under: " wanted }' docs/cluster.md
}

# HEADING FOLDER
run_page() {
    env -C "$2" bash -evc "$(page "$1")"
}

# A Debian with Python in $kept/base, without manuals and translations, like the default base.
make_base() {
    [[ -d $kept/base ]] && return
    need mmdebstrap
    mmdebstrap --quiet --variant=apt --include=python3,python3-venv,ca-certificates \
        --dpkgopt='path-exclude=/usr/share/'{doc,info,locale,man}'/*' \
        bookworm "$scratch/base.tar" "$(awk '/^URIs:/{print $2; exit}' /etc/apt/sources.list.d/debian.sources)"
    mkdir -p "$kept/base"
    tar -xf "$scratch/base.tar" -C "$kept/base" --exclude='./dev/*'
}

# Sets MIRRORS to a server on loopback that has only the Schaefer atlases, in $scratch/mirror.
start_mirror() {
    mkdir -p "$scratch/mirror"
    python -u -m http.server --bind 127.0.0.1 --directory "$scratch/mirror" 0 >"$scratch/mirror.log" 2>&1 &
    echo $! >"$scratch/mirror.pid"
    timeout 60 bash -c 'until grep -q port "$0"; do sleep 1; done' "$scratch/mirror.log"
    local url
    url=$(grep -o -m1 'http://[0-9.:]*' "$scratch/mirror.log")
    export MIRRORS="--templateflow-url $url --schaefer-url $url --yeo-url $url/yeo.zip" no_proxy=127.0.0.1
    python -m tools.image.inputs schaefer "$scratch/mirror"
}

check_build_log() {
    [[ $(grep -o '^MISSING [a-z]*' "$1" | cut -d' ' -f2 | xargs) == "templates surfaces yeo" ]] ||
        fail "the build did not name the downloads that it lacks"
}

# $1 was the runs' NUMBA_CACHE_DIR, and $2 holds the image's files. A run copies the image's kernels to $1,
# so any other file there was compiled.
check_kernels_reused() {
    digests() { find "$1" -name '*.nb[ic]' -exec sha256sum {} + | sed 's| .*/| |' | sort -u; }
    [[ -n $(digests "$1") ]] || fail "the runs did not use $1"
    if comm -23 <(digests "$1") <(digests "$2") | grep .; then fail "those kernels were compiled at run time"; fi
}

start_slurm() {
    need slurm-wlm munge
    local host
    host=$(hostname -s)
    [[ $(getent ahostsv4 "$host" | head -1) == 127.* ]] ||
        fail "$host does not resolve to loopback, so SLURM would listen on the network"
    export SLURM_CONF=$scratch/slurm.conf
    mkdir "$scratch/state" "$scratch/spool"
    cat >"$SLURM_CONF" <<END
ClusterName=test
SlurmctldHost=$host(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket=$scratch/munge.sock
StateSaveLocation=$scratch/state
SlurmdSpoolDir=$scratch/spool
SlurmctldPidFile=$scratch/slurmctld.pid
SlurmdPidFile=$scratch/slurmd.pid
SlurmctldLogFile=$scratch/slurmctld.log
SlurmdLogFile=$scratch/slurmd.log
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_Core
SlurmdParameters=config_overrides
NodeName=$host NodeAddr=127.0.0.1 CPUs=4 RealMemory=8000
PartitionName=debug Nodes=ALL Default=YES State=UP
END
    mungekey -c -k "$scratch/munge.key"
    munged --key-file="$scratch/munge.key" --socket="$scratch/munge.sock" --pid-file="$scratch/munged.pid" \
        --log-file="$scratch/munged.log" --seed-file="$scratch/munge.seed"
    slurmctld
    slurmd
    timeout 60 bash -c 'until [[ $(sinfo -h -o %t) == idle ]]; do sleep 1; done'
}

wait_for_jobs() {
    timeout 1800 bash -c 'while [[ -n $(squeue -h) ]]; do sleep 2; done'
}

# Of the three simulated patients, the second has a corrupt run. $1 has the results to expect, and $2 the array's.
check_array() {
    wait_for_jobs
    tail -n 3 "$2"/logs/slurm/*.out
    [[ $(scontrol --oneliner show jobs | grep -c "ExitCode=1:0") == 1 ]] || fail "one task should have failed"
    grep -q "no results: sub-02" "$2"/logs/slurm/group-*.out || fail "the group level did not miss sub-02"
    test -s "$2/group/group_stats.tsv"
    python tools/same_labels.py "$1" "$2"
}
