# Written by `gridhorizon deploy`. To change it, change the system file and deploy again.
services:
  area-a1:
    image: gridhorizon:0.1.0
    command:
    - area
    - /srv/bundle/system.toml
    - --area
    - A1
    - --method
    - fused
    - --output
    - /srv/data/estimates.csv
    - --events
    - /srv/data/events.csv
    - --checkpoint
    - /srv/data/checkpoint
    - --rotate-mb
    - "1000"
    user: "${GRIDHORIZON_UID:-10001}:10001"
    volumes:
    - ./area-a1:/srv/bundle:ro
    - area-a1-data:/srv/data
    healthcheck:
      test:
      - CMD
      - python
      - "-IS"
      - /usr/local/bin/probe.py
      - http://127.0.0.1:9100/readyz
    restart: unless-stopped
    read_only: true
    cap_drop:
    - ALL
    security_opt:
    - no-new-privileges:true
  area-a2:
    image: gridhorizon:0.1.0
    command:
    - area
    - /srv/bundle/system.toml
    - --area
    - A2
    - --method
    - fused
    - --output
    - /srv/data/estimates.csv
    - --events
    - /srv/data/events.csv
    - --checkpoint
    - /srv/data/checkpoint
    - --rotate-mb
    - "1000"
    user: "${GRIDHORIZON_UID:-10001}:10001"
    volumes:
    - ./area-a2:/srv/bundle:ro
    - area-a2-data:/srv/data
    healthcheck:
      test:
      - CMD
      - python
      - "-IS"
      - /usr/local/bin/probe.py
      - http://127.0.0.1:9100/readyz
    restart: unless-stopped
    read_only: true
    cap_drop:
    - ALL
    security_opt:
    - no-new-privileges:true
  replayer:
    image: gridhorizon:0.1.0
    command:
    - replay
    - /srv/bundle/system.toml
    user: "${GRIDHORIZON_UID:-10001}:10001"
    volumes:
    - ./replayer:/srv/bundle:ro
    healthcheck:
      test:
      - CMD
      - python
      - "-IS"
      - /usr/local/bin/probe.py
      - tcp://127.0.0.1:4712
    restart: unless-stopped
    read_only: true
    cap_drop:
    - ALL
    security_opt:
    - no-new-privileges:true
  dashboard:
    image: gridhorizon:0.1.0
    command:
    - watch
    - /srv/bundle/system.toml
    - --host
    - "0.0.0.0"
    - --port
    - "8080"
    user: "${GRIDHORIZON_UID:-10001}:10001"
    volumes:
    - ./viewer:/srv/bundle:ro
    healthcheck:
      test:
      - CMD
      - python
      - "-IS"
      - /usr/local/bin/probe.py
      - tcp://127.0.0.1:8080
    restart: unless-stopped
    read_only: true
    cap_drop:
    - ALL
    security_opt:
    - no-new-privileges:true
    ports:
    - "127.0.0.1:8080:8080"
volumes:
  area-a1-data: {}
  area-a2-data: {}
