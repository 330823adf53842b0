# A Dask cluster for dcur on one machine. docs/guides/compose.md explains it.
#
#   docker compose up --build                           the cluster, and the demo on it
#   docker compose --profile notebook up --build        the same with JupyterLab

x-dcur: &dcur
  build: &build
    context: .
    dockerfile: deploy/Dockerfile
    target: dcur
    args:
      BASE: ${DCUR_BASE:-python:3.12-slim}
      EXTRAS: ${DCUR_EXTRAS:-all}
  user: "1000:1000"
  init: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  volumes:
    - data:/data

services:
  scheduler:
    <<: *dcur
    command: dask scheduler --host 0.0.0.0 --port 8786 --dashboard-address 0.0.0.0:8787
    # Only the dashboard: whoever reaches port 8786 can run code on the cluster.
    ports:
      - "127.0.0.1:${DCUR_DASHBOARD_PORT:-8787}:8787"
    healthcheck: &health
      test: [CMD, python, -c, "import urllib.request as u; u.urlopen('http://127.0.0.1:8787/health')"]
      interval: 5s
      timeout: 5s
      retries: 12
      start_period: 5m

  worker:
    <<: *dcur
    command: >-
      dask worker tcp://scheduler:8786 --dashboard-address 127.0.0.1:8790
      --nthreads ${DCUR_WORKER_THREADS:-2} --memory-limit ${DCUR_WORKER_MEMORY:-2GB}
    deploy:
      replicas: ${DCUR_WORKERS:-3}
    # A worker that loses its scheduler ends, as if its work were done.
    restart: unless-stopped
    depends_on:
      scheduler:
        condition: service_healthy
    healthcheck:
      <<: *health
      test: [CMD, python, -c, "import urllib.request as u; u.urlopen('http://127.0.0.1:8790/health')"]

  demo:
    <<: *dcur
    command: dcur demo --scheduler tcp://scheduler:8786 -o /data/demo.zarr
    depends_on:
      worker:
        condition: service_healthy

  notebook:
    <<: *dcur
    profiles: [notebook]
    build:
      <<: *build
      target: notebook
    command: jupyter lab --ip 0.0.0.0 --port 8888 --no-browser
    environment:
      DASK_SCHEDULER_ADDRESS: tcp://scheduler:8786
      # Left empty, JupyterLab makes up a token and prints it in its log.
      JUPYTER_TOKEN: ${JUPYTER_TOKEN:-}
      # Temporary stores have to lie where the workers can see them.
      TMPDIR: /data
    ports:
      - "127.0.0.1:${DCUR_NOTEBOOK_PORT:-8888}:8888"
    depends_on:
      worker:
        condition: service_healthy
    healthcheck:
      <<: *health
      test: [CMD, python, -c, "import urllib.request as u; u.urlopen('http://127.0.0.1:8888/api')"]

volumes:
  data:
