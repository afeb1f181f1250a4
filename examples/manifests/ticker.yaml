# A WASI program as a service. First: wash build examples/components/ticker
apiVersion: v1
kind: Pod
metadata:
  name: ticker
spec:
  restartPolicy: Always
  containers:
    - name: ticker
      image: file://../components/ticker/build/ticker_s.wasm
      args: [-every, 500ms]
      env:
        - { name: WORD, value: tock }
