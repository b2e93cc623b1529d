ARG BASE_IMAGE=python:3.11-slim-bookworm

FROM ${BASE_IMAGE} AS build
# Kernels are compiled for any CPU of this architecture, so that their cache serves on every host.
ENV PATH=/opt/venv/bin:$PATH NUMBA_CPU_NAME=generic TEMPLATEFLOW_HOME=/opt/templateflow PIP_NO_CACHE_DIR=1

# Behind a proxy with a certificate of its own, add: --secret id=ca,src=BUNDLE.pem
COPY requirements-image.txt /src/
RUN --mount=type=secret,id=ca \
    if [ -s /run/secrets/ca ]; then export PIP_CERT=/run/secrets/ca; fi \
    && python3 -m venv /opt/venv \
    && pip install --no-deps --requirement /src/requirements-image.txt \
    && find /opt/venv -type d -name tests -not -path '*/numpy/*' -prune -exec rm -r {} +

COPY pyproject.toml README.md LICENSE /src/
COPY boilerplate /src/boilerplate
COPY bids_mrfparc /src/bids_mrfparc
# -I keeps the user's PYTHONPATH and site-packages out. Numba ties its cache to the sources' times, of which a
# layer keeps only whole seconds. The demo fills the caches of kernels and fonts.
RUN --mount=type=secret,id=ca \
    if [ -s /run/secrets/ca ]; then export PIP_CERT=/run/secrets/ca; fi \
    && pip install --no-deps /src \
    && pip check \
    && python -c "import ants, onnxruntime" \
    && sed -i '1s/$/ -I/' /opt/venv/bin/bids-mrfparc* \
    && find /opt/venv/lib/*/site-packages/bids_mrfparc -name '*.py' -exec touch -d 2020-01-01 {} + \
    && python -m compileall -q /opt/venv/lib/*/site-packages/bids_mrfparc \
    && MPLCONFIGDIR=/opt/venv/share/bids-mrfparc bids-mrfparc-demo /tmp/demo --patients 1 \
    && pip uninstall --quiet --yes pip

ARG FETCH=true
RUN --mount=type=secret,id=ca \
    if [ -s /run/secrets/ca ]; then export REQUESTS_CA_BUNDLE=/run/secrets/ca; fi \
    && mkdir -p /opt/templateflow \
    && if [ "$FETCH" = true ]; then bids-mrfparc-fetch; fi \
    && chmod -R a+rX /opt/templateflow /opt/venv/share /opt/venv/lib/*/site-packages/bids_mrfparc

FROM ${BASE_IMAGE}
ARG VERSION=0.1.0
ARG REVISION=unknown
LABEL org.opencontainers.image.title="bids-mrfparc" \
      org.opencontainers.image.description="Patient-specific functional networks around a brain lesion, as a BIDS App" \
      org.opencontainers.image.licenses="Apache-2.0" \
      org.opencontainers.image.version="${VERSION}" \
      org.opencontainers.image.revision="${REVISION}"
COPY --from=build /opt /opt
RUN mkdir /data /out /work
ENV PATH=/opt/venv/bin:$PATH NUMBA_CPU_NAME=generic TEMPLATEFLOW_HOME=/opt/templateflow PYTHONNOUSERSITE=1
ENTRYPOINT ["bids-mrfparc"]
