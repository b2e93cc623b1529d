#!/bin/bash
# Builds Apptainer.def on a base made here, and runs the commands of docs/cluster.md in that image.
source "$(dirname "$0")/testbed.sh"

need dcm2niix
if ! command -v apptainer >/dev/null; then
    [[ -d $kept/apptainer ]] || micromamba create --quiet --yes --prefix "$kept/apptainer" -c conda-forge apptainer
    PATH=$PATH:$kept/apptainer/bin
fi
apptainer --version
# As --userns, without which a root that lacks a capability cannot start a container.
export APPTAINER_USERNS=1
start_mirror

# The folder of an ordinary user.
here=$scratch/user
install -d -o nobody "$here"
as_user() {
    setpriv --reuid nobody --regid nogroup --clear-groups env -u APPTAINER_USERNS HOME="$here" "$@"
}

if [[ ! -f $kept/bids-mrfparc.sif ]]; then
    echo "== The build, by an ordinary user, with a local base and a mirror in place of the public servers"
    make_base
    mkdir "$here/clone"
    git ls-files -z | xargs -0 cp --parents --target-directory "$here/clone"
    chown -R nobody:nogroup "$here/clone" "$kept/base"
    printf '%s\n' BOOTSTRAP=localimage "BASE_IMAGE=$kept/base" "MIRRORS=$MIRRORS" \
        ${PIP_CERT:+"CA_BUNDLE=$PIP_CERT"} >"$scratch/arguments"
    as_user env -C "$here/clone" apptainer build --build-arg-file "$scratch/arguments" \
        bids-mrfparc.sif Apptainer.def 2>&1 | tee "$scratch/build.log"
    check_build_log "$scratch/build.log"
    mv "$here/clone/bids-mrfparc.sif" "$kept"
fi

echo "== Both levels, by an ordinary user, with the same labels as outside the image"
export BIDS="$scratch/données 1" OUT=$here/out
python -m tools.image.inputs cohort "$BIDS"
# Unpacked, since only root may mount an image where /dev/fuse is closed.
unpacked=$here/bids-mrfparc.sif
as_user env -C "$here" apptainer build --sandbox "$unpacked" "$kept/bids-mrfparc.sif"
as_user env -C "$here" bash -evc "$(page "Run it")"
test -s "$OUT/group.html"
bids-mrfparc "$BIDS" "$scratch/outside" participant --no-report
python tools/same_labels.py "$scratch/outside" "$OUT"

here=$scratch/root
mkdir "$here"
ln -s "$kept/bids-mrfparc.sif" "$PWD/examples" "$here"
mkdir "$scratch/kernels"
export APPTAINER_BIND=$scratch/kernels:/mnt APPTAINERENV_NUMBA_CACHE_DIR=/mnt

echo "== An array, in which one patient is corrupt"
start_slurm
truncate --size=-1000 "$BIDS"/derivatives/preproc/sub-02/func/*task-rest*_bold.nii.gz
rm -r "$scratch/outside/sub-02"
export APPTAINER_NET=1 APPTAINER_NETWORK=none
OUT=$scratch/array run_page "A job array" "$here"
check_array "$scratch/outside" "$scratch/array"

echo "== What a task of the array sees"
cat >"$scratch/look.py" <<'END'
#!/opt/venv/bin/python
import os, socket, sys
from bids_mrfparc.cli.resources import available_cpus, available_gb

assert (available_cpus(), available_gb()) == (1, 1), "SLURM's limits are hidden"
assert [name for _, name in socket.if_nameindex()] == ["lo"], "there is a network"
assert "SLURM_CONF" not in os.environ, "the environment came in"
assert not os.path.exists(sys.argv[1] + "/../slurm.conf"), "other folders came in"
assert os.stat("/tmp").st_dev == os.stat(sys.argv[2]).st_dev, "/tmp is not on the disk"
END
chmod +x "$scratch/look.py"
sbatch --wait --cpus-per-task=1 --mem=1G --output="$scratch/look.log" \
    --export="ALL,MRFPARC_IMAGE=$kept/bids-mrfparc.sif,APPTAINER_BIND=$scratch/look.py:/opt/venv/bin/bids-mrfparc" \
    examples/slurm_array.sh --job group none "$BIDS" "$OUT" || fail "$(<"$scratch/look.log")"
unset APPTAINER_NET APPTAINER_NETWORK

echo "== Raw scans, the summary and the DICOM export"
python -m tools.image.inputs raw "$scratch/raw"
export BIDS=$scratch/raw/bids OUT=$scratch/raw/out DICOM=$scratch/raw/dicom EXPORT=$scratch/raw/export
run_page "Run it" "$here"
run_page "Export" "$here"
test -s "$OUT/sub-01.html"
[[ $(head -c 4 "$(find "$OUT" -name '*.pdf' -print -quit)") == %PDF ]] || fail "there is no summary"
test -s "$EXPORT"/*/segmentation.dcm
check_kernels_reused "$scratch/kernels" "$unpacked"

echo "== Downloads after the build"
status=0
run_page "Add the downloads later" "$here" 2>&1 | tee "$scratch/fetch.log" || status=$?
[[ $status == 1 ]] && check_build_log "$scratch/fetch.log" || fail "the missing parts were not told"
test -s "$here"/templates/.nilearn/schaefer_2018/Schaefer2018_400Parcels_17Networks_order.txt

size() { du -s --apparent-size -BMB "$1" | cut -f1; }
echo "Passed. The image takes $(size "$kept/bids-mrfparc.sif"), and unpacked $(size "$unpacked")," \
    "of which the app and its libraries are $(size "$unpacked/opt/venv")."
