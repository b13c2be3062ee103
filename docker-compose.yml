# IEEE 118 as six areas with CURVE between them, fed by a simulation with the errors of the field.
#
#   docker compose up                then open http://127.0.0.1:8080
#   METHOD=mpmhe docker compose up   or pmhe or fused, in place of hybrid
#   docker compose down -v           also removes the keys, the estimates and the calibrations
#
# For a system of your own, `gridhorizon deploy` writes a file like this one: see docs/deployment.md.

x-hardened: &hardened
  build: {context: ., dockerfile: deploy/Dockerfile}
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-service: &service
  <<: *hardened
  restart: on-failure
  depends_on:
    keys: {condition: service_completed_successfully}

x-area: &area
  <<: *service
  environment: {METHOD: "${METHOD:-hybrid}"}
  # Adds the method to each area's command, with the option that it needs.
  entrypoint:
    - sh
    - -c
    - |
      case "$$METHOD" in
        hybrid) set -- "$$@" --calibration /srv/data/calibration ;;
        mpmhe | pmhe) set -- "$$@" --follow-frequency ;;
      esac
      exec gridhorizon "$$@" --method "$$METHOD"
    - sh
  healthcheck:
    test: [CMD, python, -IS, /usr/local/bin/probe.py, "http://127.0.0.1:9100/readyz"]

services:
  # Runs to its end before the others. It writes each service's bundle, with new keys on the first
  # start, to a volume that only that service mounts.
  keys:
    <<: *hardened
    command: deploy ieee118-field --method ${METHOD:-hybrid} --format compose --output /srv/deployment
    network_mode: none
    healthcheck: {disable: true}
    volumes:
      - deployment:/srv/deployment
      - area-a1-bundle:/srv/deployment/area-a1
      - area-a2-bundle:/srv/deployment/area-a2
      - area-a3-bundle:/srv/deployment/area-a3
      - area-a4-bundle:/srv/deployment/area-a4
      - area-a5-bundle:/srv/deployment/area-a5
      - area-a6-bundle:/srv/deployment/area-a6
      - replayer-bundle:/srv/deployment/replayer
      - viewer-bundle:/srv/deployment/viewer

  replayer:
    <<: *service
    command: replay /srv/bundle/system.toml --scenario field
    volumes: ["replayer-bundle:/srv/bundle:ro"]
    healthcheck:
      test: [CMD, python, -IS, /usr/local/bin/probe.py, "tcp://127.0.0.1:4712"]

  dashboard:
    <<: *service
    command: watch /srv/bundle/system.toml --host 0.0.0.0 --port 8080 --keys /srv/bundle/keys
    volumes: ["viewer-bundle:/srv/bundle:ro"]
    ports: ["127.0.0.1:8080:8080"]
    healthcheck:
      test: [CMD, python, -IS, /usr/local/bin/probe.py, "tcp://127.0.0.1:8080"]

  area-a1:
    <<: *area
    command: >-
      area /srv/bundle/system.toml --area A1 --output /srv/data/estimates.csv
      --events /srv/data/events.csv --checkpoint /srv/data/checkpoint --rotate-mb 100
    volumes: ["area-a1-bundle:/srv/bundle:ro", "area-a1-data:/srv/data"]

  area-a2:
    <<: *area
    command: >-
      area /srv/bundle/system.toml --area A2 --output /srv/data/estimates.csv
      --events /srv/data/events.csv --checkpoint /srv/data/checkpoint --rotate-mb 100
    volumes: ["area-a2-bundle:/srv/bundle:ro", "area-a2-data:/srv/data"]

  area-a3:
    <<: *area
    command: >-
      area /srv/bundle/system.toml --area A3 --output /srv/data/estimates.csv
      --events /srv/data/events.csv --checkpoint /srv/data/checkpoint --rotate-mb 100
    volumes: ["area-a3-bundle:/srv/bundle:ro", "area-a3-data:/srv/data"]

  area-a4:
    <<: *area
    command: >-
      area /srv/bundle/system.toml --area A4 --output /srv/data/estimates.csv
      --events /srv/data/events.csv --checkpoint /srv/data/checkpoint --rotate-mb 100
    volumes: ["area-a4-bundle:/srv/bundle:ro", "area-a4-data:/srv/data"]

  area-a5:
    <<: *area
    command: >-
      area /srv/bundle/system.toml --area A5 --output /srv/data/estimates.csv
      --events /srv/data/events.csv --checkpoint /srv/data/checkpoint --rotate-mb 100
    volumes: ["area-a5-bundle:/srv/bundle:ro", "area-a5-data:/srv/data"]

  area-a6:
    <<: *area
    command: >-
      area /srv/bundle/system.toml --area A6 --output /srv/data/estimates.csv
      --events /srv/data/events.csv --checkpoint /srv/data/checkpoint --rotate-mb 100
    volumes: ["area-a6-bundle:/srv/bundle:ro", "area-a6-data:/srv/data"]

volumes:
  deployment:
  replayer-bundle:
  viewer-bundle:
  area-a1-bundle:
  area-a1-data:
  area-a2-bundle:
  area-a2-data:
  area-a3-bundle:
  area-a3-data:
  area-a4-bundle:
  area-a4-data:
  area-a5-bundle:
  area-a5-data:
  area-a6-bundle:
  area-a6-data:
