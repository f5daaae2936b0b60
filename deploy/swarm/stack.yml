# A testbed on a Docker Swarm, for more peers than one host holds. On a manager:
#
#   tidings secret | docker secret create tidings-secret -
#   tidings secret | tee token | docker secret create tidings-token -
#   IMAGE=registry.example.org/tidings PEERS=1000 docker stack deploy -c stack.yml tidings
#
# No port is published, because a swarm would open it on every interface. See docs/lab.md.
version: "3.8"

x-peer: &peer
  image: ${IMAGE:-tidings:local}
  networks: [peers]
  read_only: true
  cap_drop: [ALL]
  secrets:
    - {source: secret, uid: "10001", gid: "10001", mode: 0400}
    - {source: token, uid: "10001", gid: "10001", mode: 0400}
  logging:
    driver: json-file
    options: {max-size: 5m, max-file: "2"}

x-settings: &settings
  TIDINGS_SECRET_FILE: /run/secrets/secret
  TIDINGS_TOKEN_FILE: /run/secrets/token
  # These take their values from your shell. An empty one is the default.
  TIDINGS_PROFILE: ${TIDINGS_PROFILE:-}
  TIDINGS_DEGREE: ${TIDINGS_DEGREE:-}
  TIDINGS_LEASE: ${TIDINGS_LEASE:-}
  TIDINGS_DATA_CACHE_ITEMS: ${TIDINGS_DATA_CACHE_ITEMS:-}
  TIDINGS_PATH_CACHE_ITEMS: ${TIDINGS_PATH_CACHE_ITEMS:-}

services:
  entry:
    <<: *peer
    hostname: entry
    environment: *settings
    volumes:
      - {type: volume, source: entry, target: /data}
      - {type: tmpfs, target: /tmp}
    healthcheck:
      # A swarm's DNS names a task only once it is healthy, and every peer waits for this name.
      interval: 5s
    deploy:
      endpoint_mode: dnsrr
      placement:
        constraints: [node.role == manager]

  peer:
    <<: *peer
    environment:
      <<: *settings
      TIDINGS_JOIN: entry:7400
    volumes:
      - {type: tmpfs, target: /tmp}
    healthcheck:
      interval: ${HEALTH_INTERVAL:-2m}
      # A swarm replaces an unhealthy task, and a peer that is only cut off must keep its identity.
      retries: 1000000
    deploy:
      replicas: ${PEERS:-200}
      # Peers dial each other, so a virtual address and its load balancer would be idle weight.
      endpoint_mode: dnsrr
      resources:
        # The scheduler then leaves peers pending, rather than fill a node past its memory.
        reservations: {memory: 64M}
      update_config: {parallelism: 20}

networks:
  peers:
    driver: overlay
    attachable: true
    # Otherwise each peer has a second address, which it would advertise and no other node can dial.
    internal: true
    ipam:
      # The default has only 254 addresses.
      config: [{subnet: "${SUBNET:-10.74.0.0/16}"}]

volumes:
  entry:

secrets:
  secret: {external: true, name: "${SECRET_NAME:-tidings-secret}"}
  token: {external: true, name: "${TOKEN_NAME:-tidings-token}"}
