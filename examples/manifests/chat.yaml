# The chat, in the OAM form of wadm 0.x. docs/how-to/chat.md signs its modules.
apiVersion: core.oam.dev/v1beta1
kind: Application
metadata:
  name: chat
  annotations:
    description: A chat with two channels
spec:
  components:
    - name: http
      type: actor
      properties:
        image: file://./build/http_s.wasm
      traits:
        - type: spreadscaler
          properties: { instances: 16 }
        - type: linkdef
          properties:
            target: httpserver
            values: { PORT: 8080 }
    - name: nats
      type: actor
      properties:
        image: file://./build/nats_s.wasm
      traits:
        - type: spreadscaler
          properties: { instances: 16 }
        - type: linkdef
          properties:
            target: messaging
            values: { SUBSCRIPTION: chat.in }
    - name: api
      type: actor
      properties:
        image: file://./build/api_s.wasm
      traits:
        - type: spreadscaler
          properties: { instances: 16 }
    - name: chatlog
      type: actor
      properties:
        image: file://./build/chatlog_s.wasm
      traits:
        - type: spreadscaler
          properties: { instances: 16 }
        - type: linkdef
          properties:
            target: keyvalue
    - name: httpserver
      type: capability
      properties: { image: "builtin://httpserver", contract: "wasmcloud:httpserver" }
    - name: messaging
      type: capability
      properties: { image: "builtin://messaging", contract: "wasmcloud:messaging" }
    - name: keyvalue
      type: capability
      properties: { image: "builtin://keyvalue", contract: "wasmcloud:keyvalue" }
