# A component and two providers, in the OAM form of wadm 1.x. First: wash build examples/components/counter
apiVersion: core.oam.dev/v1beta1
kind: Application
metadata:
  name: counter
  annotations:
    version: v1.0
spec:
  components:
    - name: counter
      type: component
      properties:
        image: file://../components/counter/build/counter_s.wasm
      traits:
        - type: spreadscaler
          properties: { instances: 100 }
        - type: link
          properties:
            target: { name: store }
            namespace: wasi
            package: keyvalue
            interfaces: [store, atomics]
    - name: store
      type: capability
      properties:
        image: builtin://keyvalue
    - name: web
      type: capability
      properties:
        image: builtin://httpserver
      traits:
        - type: link
          properties:
            target: { name: counter }
            namespace: wasi
            package: http
            interfaces: [incoming-handler]
            source:
              config:
                - name: counter-address
                  properties: { address: "127.0.0.1:8080" }
