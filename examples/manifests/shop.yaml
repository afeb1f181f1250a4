# Two components joined by their WIT interface. First: wash build on examples/components/shop and pricing
apiVersion: runtime.wasmcloud.dev/v1alpha1
kind: WorkloadDeployment
metadata:
  name: shop
spec:
  replicas: 1
  template:
    spec:
      components:
        - name: shop
          image: file://../components/shop/build/shop_s.wasm
        - name: pricing
          image: file://../components/pricing/build/pricing_s.wasm
      hostInterfaces:
        - namespace: wasi
          package: http
          interfaces: [incoming-handler]
          configFrom: [{ name: shop-site }]
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: shop-site
data:
  address: 127.0.0.1:8080
