name: vbwmm

x-common: &common
  image: vbwmm-dask
  pull_policy: never
  user: ${VBWMM_USER:-1000:1000}
  init: true
  networks: [cluster]
  volumes:
    - type: bind
      source: ${VBWMM_DATA:?Set VBWMM_DATA to the folder of your scenes}
      target: /data

services:
  scheduler:
    <<: *common
    build:
      context: ../..
      dockerfile: deploy/docker/Dockerfile
    command: [dask, scheduler, --no-dashboard]
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://localhost:8787/health')"]
      interval: 2s
      retries: 30

  worker:
    <<: *common
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "1", --memory-limit, 2GB, --no-dashboard]
    depends_on:
      scheduler:
        condition: service_healthy
    deploy:
      replicas: 2

  vbwmm:
    <<: *common
    profiles: [command]
    entrypoint: [vbwmm]
    depends_on: [worker]

networks:
  # No route in or out, and no port is published.
  cluster:
    internal: true
