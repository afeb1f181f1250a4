//! An actor on the last blobstore crate that speaks CBOR.

mod blobs;

use wasmbus_rpc::actor::prelude::*;
use wasmcloud_interface_blobstore::{Chunk, ChunkReceiver, ChunkReceiverReceiver, ChunkResponse};
use wasmcloud_interface_httpserver::{HttpRequest, HttpResponse, HttpServer, HttpServerReceiver};

#[derive(Default, Actor, HealthResponder)]
#[services(Actor, HttpServer, ChunkReceiver)]
struct Classic;

#[async_trait]
impl HttpServer for Classic {
    async fn handle_request(&self, context: &Context, _: &HttpRequest) -> RpcResult<HttpResponse> {
        Ok(HttpResponse::ok(blobs::exercise(context).await?))
    }
}

#[async_trait]
impl ChunkReceiver for Classic {
    async fn receive_chunk(&self, _: &Context, chunk: &Chunk) -> RpcResult<ChunkResponse> {
        blobs::receive(chunk).await
    }
}
