# One image for Airflow, MLflow and Spark, so that driver and executors run the same code.
# Build from the repository's root: docker build -f docker/Dockerfile .
ARG BASE=python:3.11.13-slim-bookworm
FROM ${BASE} AS base

FROM base AS build
WORKDIR /src
COPY . .
RUN python -m venv /opt/venv \
    && /opt/venv/bin/pip install --no-cache-dir --use-pep517 --constraint constraints.txt \
        ".[airflow,postgres]" \
    && cp -r "$(/opt/venv/bin/ope airflow dags-folder)" /opt/dags

FROM base
# Debian withdraws a package's version with each security update, so these cannot be pinned.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends curl default-jre-headless procps \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --no-log-init --uid 50000 --create-home ope \
    && install -d -o ope -g ope /var/lib/ope /var/lib/mlflow /var/log/airflow
COPY --from=build /opt/venv /opt/venv
COPY --from=build /opt/dags /opt/dags
ENV PATH=/opt/venv/bin:$PATH \
    JAVA_HOME=/usr/lib/jvm/default-java \
    OPE_HOME=/var/lib/ope \
    AIRFLOW_HOME=/home/ope/airflow \
    AIRFLOW__CORE__DAGS_FOLDER=/opt/dags \
    MLFLOW_DISABLE_TELEMETRY=true
USER 50000:50000
WORKDIR /home/ope
CMD ["ope", "--help"]
