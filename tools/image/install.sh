#!/bin/sh
# Installs the app in /opt, for both the Dockerfile and Apptainer.def, on a Debian base with Python 3.11.
#
# FETCH=false leaves out the optional downloads, and MIRRORS holds flags for bids-mrfparc-fetch.
# CA_BUNDLE names the certificates of a proxy.
set -eu
umask 022
src=$(realpath "$(dirname "$0")/../..")
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
unset PYTHONDONTWRITEBYTECODE
export PATH="/opt/venv/bin:$PATH" HOME="$scratch" PIP_NO_CACHE_DIR=1 DEBIAN_FRONTEND=noninteractive
export ORT_DISABLE_TELEMETRY=1
if [ -s "${CA_BUNDLE:-}" ]; then
    export PIP_CERT="$CA_BUNDLE" REQUESTS_CA_BUNDLE="$CA_BUNDLE"
fi

install_packages() {
    python3 -m venv /opt/venv
    pip install --quiet --no-compile --no-deps --use-pep517 --requirement "$src/requirements-image.txt" "$src"
    pip check
    pip uninstall --quiet --yes pip setuptools
    # -I keeps the user's PYTHONPATH and site-packages out.
    sed -i '1s/$/ -I/' /opt/venv/bin/bids-mrfparc*
}

remove_unused_files() (
    cd /opt/venv/lib/python*/site-packages
    # NumPy imports from its own tests.
    find . -type d -name tests -not -path './numpy/*' -prune -exec rm -r {} +
    find . -type f \( -name '*.c' -o -name '*.cpp' -o -name '*.pyx' -o -name '*.a' \) -not -path './numba/*' -delete
    # Samples, and onnxruntime's library for C, of which its Python module holds a copy.
    find statsmodels/datasets -mindepth 2 -type f -not -name '*.py' -delete
    find . -path './skimage/data/*' -type f -not -name '*.py*' -delete
    rm -rf traits/examples nipype/testing/data onnxruntime/transformers onnxruntime/capi/libonnxruntime.so.*
)

remove_debugging_symbols() {
    # In a user namespace, apt's own user may not exist, nor its folders be open to root.
    mkdir -p "$scratch/lists/partial" "$scratch/archives/partial"
    apt="apt-get -qq -y -o APT::Sandbox::User=root -o Dir::State::Lists=$scratch/lists -o Dir::Cache=$scratch"
    if $apt update && $apt install --no-install-recommends binutils >/dev/null; then
        # A library with a search path was patched for its wheel, and strip can corrupt those.
        find /opt/venv -type f -name '*.so' -not -path '*.libs/*' | while read -r library; do
            readelf --dynamic "$library" | grep -q 'R.*PATH.*\.libs' || strip --strip-unneeded "$library"
        done
        $apt purge --auto-remove binutils >/dev/null
    else
        echo "WARNING: binutils could not be installed, so the image is a little larger." >&2
    fi
}

# The image is read-only when it runs, so bytecode, kernels and the list of fonts are made now.
fill_caches() {
    # Numba ties its cache to the sources' times, of which an image keeps only whole seconds.
    find /opt/venv/lib/*/site-packages/bids_mrfparc -name '*.py' -exec touch -d 2020-01-01 {} +
    python -m compileall -q /opt/venv/lib/*/site-packages/bids_mrfparc
    # Kernels are compiled for any CPU of this architecture, so that their cache serves on every host.
    NUMBA_CPU_NAME=generic MPLCONFIGDIR=/opt/venv/share/bids-mrfparc TEMPLATEFLOW_HOME="$scratch/templateflow" \
        python -I "$src/tools/image/warm.py"
}

fetch() {
    mkdir -p /opt/templateflow
    if [ "${FETCH:-true}" = true ] && ! TEMPLATEFLOW_HOME=/opt/templateflow bids-mrfparc-fetch ${MIRRORS:-}; then
        echo "WARNING: the image works, but lacks the optional downloads named above." \
            "docs/cluster.md tells how to add them." >&2
    fi
}

install_packages
remove_unused_files
remove_debugging_symbols
fill_caches
fetch
mkdir -p /data /out /work
chmod -R a+rX /opt/templateflow /opt/venv
