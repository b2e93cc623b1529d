#!/bin/bash
# Builds the Dockerfile with buildah, on a base made here, and runs both levels in it under bubblewrap:
# an unknown user, a read-only root, no HOME and no network.
source "$(dirname "$0")/testbed.sh"

need buildah bubblewrap
buildah() { command buildah --storage-driver vfs --root "$scratch/storage" --runroot "$scratch/run" "$@"; }
make_base
start_mirror
base=$(buildah from --pull=never scratch)
buildah add --quiet "$base" "$kept/base" /
buildah config --env PATH=/usr/sbin:/usr/bin:/sbin:/bin "$base"
buildah commit --quiet --rm "$base" localhost/base
buildah bud --pull=never --isolation chroot --format docker ${PIP_CERT:+--secret "id=ca,src=$PIP_CERT"} \
    --build-arg BASE_IMAGE=localhost/base --build-arg "MIRRORS=$MIRRORS" --tag localhost/bids-mrfparc . 2>&1 |
    tee "$scratch/build.log"
check_build_log "$scratch/build.log"

cp -al "$(buildah mount "$(buildah from --pull=never localhost/bids-mrfparc)")" "$scratch/root"
chmod a+rx "$scratch/root"
inspect() { buildah inspect --type image --format "$1" localhost/bids-mrfparc; }
settings=()
while IFS='=' read -r name value; do
    settings+=(--setenv "$name" "$value")
done < <(inspect '{{range .Docker.Config.Env}}{{println .}}{{end}}' | grep .)

python -m tools.image.inputs cohort "$scratch/data"
install -d -o 12345 -g 12345 "$scratch/inside" "$scratch/kernels"
# A module of the user's own must not be imported.
mkdir "$scratch/data/code"
echo 'raise SystemExit("PYTHONPATH leaked in")' >"$scratch/data/code/numpy.py"
for level in participant group; do
    setpriv --reuid 12345 --regid 12345 --clear-groups \
        bwrap --unshare-all --die-with-parent --ro-bind "$scratch/root" / --dev /dev --proc /proc --tmpfs /tmp \
        --ro-bind "$scratch/data" /data --bind "$scratch/inside" /out --chdir / --clearenv "${settings[@]}" \
        --setenv PYTHONPATH /data/code --bind "$scratch/kernels" /work --setenv NUMBA_CACHE_DIR /work \
        "$(inspect '{{index .Docker.Config.Entrypoint 0}}')" /data /out "$level"
done
test -s "$scratch/inside/group.html"
check_kernels_reused "$scratch/kernels" "$scratch/root"

bids-mrfparc "$scratch/data" "$scratch/outside" participant --no-report
python tools/same_labels.py "$scratch/outside" "$scratch/inside"
echo "Passed. The image takes $(du -s --apparent-size -BMB "$scratch/root" | cut -f1)."
