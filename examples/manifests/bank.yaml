# The event-sourced bank. docs/how-to/event-sourcing.md signs its modules.
apiVersion: core.oam.dev/v1beta1
kind: Application
metadata:
  name: bank
  annotations:
    description: Accounts and transfers, kept as events
spec:
  components:
    - name: account
      type: actor
      properties:
        image: file://./build/bank_account_s.wasm
      traits:
        - type: spreadscaler
          properties: { instances: 64 }
        - type: linkdef
          properties:
            target: eventsourcing
            values: { ROLE: aggregate, NAME: account, KEY: account }
    - name: transfer
      type: actor
      properties:
        image: file://./build/bank_transfer_s.wasm
      traits:
        - type: spreadscaler
          properties: { instances: 64 }
        - type: linkdef
          properties:
            target: eventsourcing
            values:
              ROLE: process_manager
              NAME: transfer
              KEY: transfer
              INTEREST: '{"start": "transfer_started", "advance": ["transfer_refused"], "stop": ["transfer_received", "transfer_refunded"]}'
    - name: balances
      type: actor
      properties:
        image: file://./build/bank_balances_s.wasm
      traits:
        - type: spreadscaler
          properties: { instances: 64 }
        - type: linkdef
          properties:
            target: eventsourcing
            values:
              ROLE: projector
              NAME: balances
              KEY: account
              INTEREST: opened,deposited,withdrawn,transfer_started,transfer_received,transfer_refunded
        - type: linkdef
          properties:
            target: keyvalue
            values: { BUCKET: bank }
    - name: http
      type: actor
      properties:
        image: file://./build/bank_http_s.wasm
      traits:
        - type: spreadscaler
          properties: { instances: 256 }
        - type: linkdef
          properties:
            target: httpserver
            values: { PORT: 8080 }
        - type: linkdef
          properties:
            target: eventsourcing
        - type: linkdef
          properties:
            target: keyvalue
            values: { BUCKET: bank }
    - name: eventsourcing
      type: capability
      properties: { image: "builtin://eventsourcing" }
      traits:
        # One copy holds each role, and the others stand by.
        - type: daemonscaler
          properties: { instances: 1 }
    - name: httpserver
      type: capability
      properties: { image: "builtin://httpserver" }
    - name: keyvalue
      type: capability
      properties: { image: "builtin://keyvalue" }
