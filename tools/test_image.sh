#!/bin/bash
# Builds the Dockerfile with buildah, on a base made here, and runs both levels in it as Apptainer would:
# an unknown user, a read-only root, no HOME and no network. Needs root on Debian.
set -euo pipefail
cd "$(dirname "$0")/.."

if ! { command -v buildah && command -v mmdebstrap && command -v bwrap; } >/dev/null; then
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends buildah mmdebstrap bubblewrap
fi
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
chmod a+rx "$scratch"
buildah() { command buildah --storage-driver vfs --root "$scratch/storage" --runroot "$scratch/run" "$@"; }

mirror=$(awk '/^URIs:/{print $2; exit}' /etc/apt/sources.list.d/debian.sources)
mmdebstrap --quiet --variant=apt --include=python3,python3-venv,ca-certificates bookworm "$scratch/base.tar" "$mirror"
base=$(buildah from --pull=never scratch)
buildah add --quiet "$base" "$scratch/base.tar" /
buildah config --env PATH=/usr/sbin:/usr/bin:/sbin:/bin "$base"
buildah commit --quiet --rm "$base" localhost/base
buildah bud --pull=never --isolation chroot --format docker ${PIP_CERT:+--secret "id=ca,src=$PIP_CERT"} \
    --build-arg BASE_IMAGE=localhost/base --build-arg FETCH=false --tag localhost/bids-mrfparc .

cp -a "$(buildah mount "$(buildah from --pull=never localhost/bids-mrfparc)")" "$scratch/root"
chmod a+rx "$scratch/root"
inspect() { buildah inspect --type image --format "$1" localhost/bids-mrfparc; }
settings=()
while IFS='=' read -r name value; do
    settings+=(--setenv "$name" "$value")
done < <(inspect '{{range .Docker.Config.Env}}{{println .}}{{end}}' | grep .)

python -c "import sys, pathlib; from bids_mrfparc.simulate.cohort import simulate_cohort as simulate
simulate(pathlib.Path(sys.argv[1]), 2, voxel_mm=4)" "$scratch/data"
install -d -o 12345 -g 12345 "$scratch/inside"
# A module of the user's own must not be imported.
mkdir "$scratch/data/code"
echo 'raise SystemExit("PYTHONPATH leaked in")' >"$scratch/data/code/numpy.py"
for level in participant group; do
    setpriv --reuid 12345 --regid 12345 --clear-groups \
        bwrap --unshare-all --die-with-parent --ro-bind "$scratch/root" / --dev /dev --proc /proc --tmpfs /tmp \
        --ro-bind "$scratch/data" /data --bind "$scratch/inside" /out --chdir / --clearenv "${settings[@]}" \
        --setenv PYTHONPATH /data/code --setenv NUMBA_DEBUG_CACHE 1 \
        "$(inspect '{{index .Docker.Config.Entrypoint 0}}')" /data /out "$level" >>"$scratch/cache.log"
done
test -s "$scratch/inside/group.html"
grep -q "data loaded" "$scratch/cache.log"
if grep "data saved" "$scratch/cache.log"; then
    echo "Those kernels were compiled at run time." >&2
    exit 1
fi

bids-mrfparc "$scratch/data" "$scratch/outside" participant --no-report
python tools/same_labels.py "$scratch/outside" "$scratch/inside"
echo "The image takes $(du -s --apparent-size --block-size=MB "$scratch/root" | cut -f1), without what bids-mrfparc-fetch adds."
