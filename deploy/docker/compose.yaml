# A simulated pair on one machine: docker compose -f deploy/docker/compose.yaml up --build
# Its keys come from a simulator and share one volume, so they protect nothing.
name: qdistill

x-common: &common
  image: qdistill:0.3.0
  volumes: [pair:/var/lib/qdistill]
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: [no-new-privileges:true]

x-node: &node
  <<: *common
  restart: unless-stopped
  stop_grace_period: 30s
  depends_on:
    init: { condition: service_completed_successfully }

services:
  init:
    <<: *common
    build: { context: ../.., dockerfile: deploy/docker/Dockerfile }
    entrypoint: [qdistill-simulated-pair, init, --alice-host, alice, --bob-host, bob]

  alice:
    <<: *node
    command: [serve, --config, alice/qdistill.toml]
    ports: ["127.0.0.1:7401-7403:7401-7403"]

  bob:
    <<: *node
    command: [serve, --config, bob/qdistill.toml]
    ports: ["127.0.0.1:7411-7413:7411-7413"]

  devices:
    <<: *common
    entrypoint: [qdistill-simulated-pair, feed]
    depends_on: [alice, bob]

volumes:
  pair:
