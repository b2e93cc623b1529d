ARG BASE_IMAGE=python:3.11-slim-bookworm
FROM ${BASE_IMAGE}

ARG FETCH=true
ARG MIRRORS=
# Behind a proxy with a certificate of its own, add: --secret id=ca,src=BUNDLE.pem
RUN --mount=type=bind,target=/src --mount=type=secret,id=ca \
    CA_BUNDLE=/run/secrets/ca sh /src/tools/image/install.sh

ARG VERSION=0.1.0
ARG REVISION=unknown
LABEL org.opencontainers.image.title="bids-mrfparc" \
      org.opencontainers.image.description="Patient-specific functional networks around a brain lesion, as a BIDS App" \
      org.opencontainers.image.licenses="Apache-2.0" \
      org.opencontainers.image.version="${VERSION}" \
      org.opencontainers.image.revision="${REVISION}"
ENV PATH=/opt/venv/bin:$PATH NUMBA_CPU_NAME=generic TEMPLATEFLOW_HOME=/opt/templateflow ORT_DISABLE_TELEMETRY=1 PYTHONNOUSERSITE=1
ENTRYPOINT ["bids-mrfparc"]
