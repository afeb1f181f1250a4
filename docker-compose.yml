# A hub of three JetStream nodes, a registry, and three hosts that each have a leaf node.
# docs/how-to/operating.md says what goes into .env.
name: espalier

x-hub: &hub
  image: nats:2
  command: --config /etc/nats/hub.conf
  restart: unless-stopped

x-hub-environment: &hub-environment
  HUB_CLIENTS: 127.0.0.1:4222
  HUB_CLUSTER: 0.0.0.0:6222
  HUB_LEAVES: 0.0.0.0:7422
  HUB_DATA: /data
  HUB_PASSWORD: ${HUB_PASSWORD:?set it in .env}
  LEAF_PASSWORD: ${LEAF_PASSWORD:?set it in .env}
  HUB_ROUTES: >-
    ["nats://hub:${HUB_PASSWORD}@hub-1:6222", "nats://hub:${HUB_PASSWORD}@hub-2:6222",
    "nats://hub:${HUB_PASSWORD}@hub-3:6222"]

x-leaf: &leaf
  image: nats:2
  command: --config /etc/nats/leaf.conf
  restart: unless-stopped
  volumes: ["./deploy:/etc/nats:ro"]
  depends_on: [hub-1, hub-2, hub-3]
  environment:
    LEAF_CLIENTS: 0.0.0.0:4222
    LEAF_HUBS: >-
      ["nats-leaf://leaf:${LEAF_PASSWORD}@hub-1:7422", "nats-leaf://leaf:${LEAF_PASSWORD}@hub-2:7422",
      "nats-leaf://leaf:${LEAF_PASSWORD}@hub-3:7422"]

# A host reaches its leaf node by name. In that container's own network, it would be cut off for good by a restart of it.
x-host: &host
  build: .
  init: true
  restart: unless-stopped
  stop_grace_period: 45s

x-host-environment: &host-environment
  WASMCLOUD_CLUSTER_SEED: ${WASMCLOUD_CLUSTER_SEED:?set it in .env}
  WASMCLOUD_JS_DOMAIN: hub
  WASMCLOUD_JS_REPLICAS: 3
  WASMCLOUD_OCI_ALLOWED_INSECURE: registry:5000

services:
  hub-1:
    <<: *hub
    environment: { <<: *hub-environment, HUB_NAME: hub-1 }
    volumes: ["./deploy:/etc/nats:ro", "hub-1:/data"]
  hub-2:
    <<: *hub
    environment: { <<: *hub-environment, HUB_NAME: hub-2 }
    volumes: ["./deploy:/etc/nats:ro", "hub-2:/data"]
  hub-3:
    <<: *hub
    environment: { <<: *hub-environment, HUB_NAME: hub-3 }
    volumes: ["./deploy:/etc/nats:ro", "hub-3:/data"]

  registry:
    image: registry:2
    restart: unless-stopped
    ports: ["127.0.0.1:5000:5000"]
    volumes: ["registry:/var/lib/registry"]

  leaf-1:
    <<: *leaf
    ports: ["127.0.0.1:4222:4222"]
  host-1:
    <<: *host
    depends_on: [leaf-1]
    environment: { <<: *host-environment, NATS_HOST: leaf-1 }
    ports: ["127.0.0.1:8001:8000"]
  leaf-2:
    <<: *leaf
  host-2:
    <<: *host
    depends_on: [leaf-2]
    environment: { <<: *host-environment, NATS_HOST: leaf-2 }
    ports: ["127.0.0.1:8002:8000"]
  leaf-3:
    <<: *leaf
  host-3:
    <<: *host
    depends_on: [leaf-3]
    environment: { <<: *host-environment, NATS_HOST: leaf-3 }
    ports: ["127.0.0.1:8003:8000"]

volumes:
  hub-1:
  hub-2:
  hub-3:
  registry:
