//! An actor that uses every contract through its published interface crate. A path names the contract.

#[path = "../../classic-cbor/src/blobs.rs"]
mod blobs;

use wasmbus_rpc::actor::prelude::*;
use wasmcloud_interface_blobstore::{Chunk, ChunkReceiver, ChunkReceiverReceiver, ChunkResponse};
use wasmcloud_interface_httpclient::{self as httpclient, HttpClient, HttpClientSender};
use wasmcloud_interface_httpserver::{HttpRequest, HttpResponse, HttpServer, HttpServerReceiver};
use wasmcloud_interface_keyvalue::*;
use wasmcloud_interface_messaging::*;

#[derive(Default, Actor, HealthResponder)]
#[services(Actor, HttpServer, ChunkReceiver, MessageSubscriber)]
struct Classic;

#[async_trait]
impl HttpServer for Classic {
    async fn handle_request(&self, context: &Context, request: &HttpRequest) -> RpcResult<HttpResponse> {
        let seen = match request.path.as_str() {
            "/keyvalue" => keyvalue(context).await?,
            "/blobstore" => blobs::exercise(context).await?,
            "/messaging" => {
                let request = RequestMessage {
                    subject: "classic.echo".into(),
                    body: b"ping".to_vec(),
                    timeout_ms: 30_000,
                };
                String::from_utf8_lossy(&MessagingSender::new().request(context, &request).await?.body)
                    .into_owned()
            }
            "/httpclient" => {
                let request = httpclient::HttpRequest::post(&request.query_string, b"sent".to_vec());
                let response = HttpClientSender::new().request(context, &request).await?;
                format!(
                    "{} {:?} {}",
                    response.status_code,
                    response.header["content-length"],
                    String::from_utf8_lossy(&response.body)
                )
            }
            _ => format!("{} {}", request.method, String::from_utf8_lossy(&request.body)),
        };
        Ok(HttpResponse::ok(seen))
    }
}

async fn keyvalue(context: &Context) -> RpcResult<String> {
    let store = KeyValueSender::new();
    store.set(context, &SetRequest { key: "n".into(), value: "40".into(), expires: 600 }).await?;
    let sum = store.increment(context, &IncrementRequest { key: "n".into(), value: 2 }).await?;
    let text = store.get(context, "n").await?;
    let texts =
        (sum, text.value, text.exists, store.contains(context, "n").await?, store.del(context, "n").await?);
    for value in ["a", "b", "a"] {
        store.list_add(context, &ListAddRequest { list_name: "l".into(), value: value.into() }).await?;
        store.set_add(context, &SetAddRequest { set_name: "s".into(), value: value.into() }).await?;
    }
    let lists = (
        store.list_del(context, &ListDelRequest { list_name: "l".into(), value: "a".into() }).await?,
        store.list_range(context, &ListRangeRequest { list_name: "l".into(), start: 0, stop: 9 }).await?,
        store.list_clear(context, "l").await?,
    );
    let both = vec!["s".to_owned(), "none".to_owned()];
    let sets = (
        store.set_union(context, &both).await?,
        store.set_intersection(context, &both).await?,
        store.set_del(context, &SetDelRequest { set_name: "s".into(), value: "a".into() }).await?,
        store.set_query(context, "s").await?,
        store.set_clear(context, "s").await?,
    );
    Ok(format!("{texts:?} {lists:?} {sets:?}"))
}

#[async_trait]
impl MessageSubscriber for Classic {
    async fn handle_message(&self, context: &Context, message: &SubMessage) -> RpcResult<()> {
        let subject = message.reply_to.clone().unwrap_or_default();
        let body = [message.subject.as_bytes(), b" ", &message.body].concat();
        MessagingSender::new().publish(context, &PubMessage { subject, reply_to: None, body }).await
    }
}

#[async_trait]
impl ChunkReceiver for Classic {
    async fn receive_chunk(&self, _: &Context, chunk: &Chunk) -> RpcResult<ChunkResponse> {
        blobs::receive(chunk).await
    }
}
