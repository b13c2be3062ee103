# Build from the repository's root:  docker build -f deploy/Dockerfile -t gridhorizon:0.1.0 .
ARG BASE=python:3.11-slim

FROM ${BASE} AS build
# For the estimators' kernels, and for pymetis where it has no wheel, as on arm64. The compilers stay out of
# the final image.
RUN apt-get update -qq && apt-get install -y -qq --no-install-recommends g++
COPY . /src
# --build-arg EXTRAS=iec104 adds IEC 60870-5-104, whose library is under the GPL.
ARG EXTRAS=
RUN python -m venv /opt/gridhorizon \
    && /opt/gridhorizon/bin/pip install --no-cache-dir "/src${EXTRAS:+[$EXTRAS]}"

FROM ${BASE}
# A new volume takes its owner from the folder that it is mounted on, hence the folders of the
# docker-compose.yml beside the README. The group may write data, so the image runs under any user ID.
RUN groupadd --gid 10001 gridhorizon \
    && useradd --uid 10001 --gid 10001 --no-create-home --no-log-init gridhorizon \
    && install -d -o 10001 -g 10001 -m 2775 /srv/data \
    && install -d -o 10001 -g 10001 /srv/bundle /srv/deployment \
    && cd /srv/deployment \
    && install -d -o 10001 -g 10001 area-a1 area-a2 area-a3 area-a4 area-a5 area-a6 replayer viewer
COPY --from=build /opt/gridhorizon /opt/gridhorizon
COPY deploy/probe.py /usr/local/bin/probe.py
RUN chmod 644 /usr/local/bin/probe.py
ENV PATH=/opt/gridhorizon/bin:$PATH PYTHONUNBUFFERED=1
USER 10001:10001
WORKDIR /srv/data
# An area's mesh, its metrics and health, and the dashboard.
EXPOSE 5601 9100 8080
HEALTHCHECK --interval=10s --timeout=5s --start-period=30s \
    CMD ["python", "-IS", "/usr/local/bin/probe.py", "http://127.0.0.1:9100/healthz"]
ENTRYPOINT ["gridhorizon"]
CMD ["--help"]
