//! The traits and types of the interfaces in `interfaces/wit`.

wasmtime::component::bindgen!({
    path: "../../interfaces/wit",
    world: "espalier:host/capabilities",
    imports: { default: async | trappable },
    with: {
        "wasi:io": wasmtime_wasi::p2::bindings::io,
        "wasi:keyvalue/store.bucket": super::keyvalue::Bucket,
        "wasi:blobstore/container.container": super::blobstore::Container,
        "wasi:blobstore/container.stream-object-names": super::blobstore::Names,
        "wasi:blobstore/types.incoming-value": super::blobstore::Download,
        "wasi:blobstore/types.outgoing-value": super::blobstore::Upload,
    },
});
