# A scheduler, two workers and a survey of $DATA/frames into $DATA/skies:
#
#   export DATA=/path/to/data OWNER=$(id -u):$(id -g)
#   docker compose -f deploy/docker/compose.yaml run --rm survey
#   docker compose -f deploy/docker/compose.yaml down --volumes
#
# The survey prints the address of its dashboard. The last command discards the credentials.
name: chopnod

x-common: &common
  build:
    context: ../..
    dockerfile: deploy/docker/Dockerfile
  user: ${OWNER:-1000:1000}
  init: true
  volumes:
    - ${DATA:?set DATA to the folder that holds frames/}:/data
    - tls:/tls

services:
  credentials:
    <<: *common
    command:
      - sh
      - -c
      - >-
        test -s /tls/tls.crt || openssl req -x509 -newkey rsa:2048 -nodes -days 365
        -subj /CN=chopnod -keyout /tls/tls.key -out /tls/tls.crt

  scheduler:
    <<: *common
    command: >-
      dask scheduler --protocol tls --port 8786 --dashboard-address :8787
      --tls-ca-file /tls/tls.crt --tls-cert /tls/tls.crt --tls-key /tls/tls.key
    ports:
      - 127.0.0.1:8787:8787
    depends_on:
      credentials:
        condition: service_completed_successfully

  worker:
    <<: *common
    command: >-
      dask worker tls://scheduler:8786 --nthreads 1 --memory-limit 4GiB --no-dashboard
      --tls-ca-file /tls/tls.crt --tls-cert /tls/tls.crt --tls-key /tls/tls.key
    deploy:
      replicas: 2
    restart: on-failure
    depends_on: [scheduler]

  survey:
    <<: *common
    command: >-
      chopnod survey frames -o skies --scheduler tls://scheduler:8786 --worker-timeout 2m
      --tls-ca-file /tls/tls.crt --tls-cert /tls/tls.crt --tls-key /tls/tls.key
    environment:
      # The address to print is that of the published port, and not the one inside the network.
      DASK_DISTRIBUTED__DASHBOARD__LINK: http://127.0.0.1:{port}/status
    depends_on: [worker]

volumes:
  tls:
