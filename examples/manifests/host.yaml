# A host manifest, for `wash host --manifest` or `wash ctl apply`. docs/reference/manifests.md signs its module.
actors:
  - ./build/hello_s.wasm
capabilities:
  - image_ref: builtin://httpserver
links:
  - actor: hello_s
    contract_id: wasmcloud:httpserver
    values: { PORT: 8080 }
