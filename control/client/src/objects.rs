//! Reading from a JetStream object store without leaving a consumer behind.
//!
//! The NATS client's own reader leaves its consumer for the server to remove half a minute later. A stream has room for
//! only so many, so a busy store would soon refuse every read.

use std::time::Duration;

use async_nats::jetstream::Context;
use async_nats::jetstream::consumer::push::OrderedConfig;
use async_nats::jetstream::object_store::ObjectInfo;
use async_nats::jetstream::stream::Stream;
use data_encoding::{BASE64URL_NOPAD, HEXUPPER};
use espalier_protocol::{check_token, hex_sha256};
use futures::StreamExt;

use crate::Connection;

/// How long a download may stand still.
const STALL_TIMEOUT: Duration = Duration::from_secs(10);

/// Deletes a consumer when it is dropped.
struct Deletion {
    stream: Stream<()>,
    consumer: String,
}

impl Drop for Deletion {
    fn drop(&mut self) {
        let stream = self.stream.clone();
        let consumer = std::mem::take(&mut self.consumer);
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn(async move { stream.delete_consumer(&consumer).await });
        }
    }
}

/// Up to `limit` bytes of `object` in the store `bucket`. If that is all of it, its size and digest are checked.
pub async fn read_object(
    connection: &Connection,
    jetstream: &Context,
    bucket: &str,
    object: &ObjectInfo,
    limit: usize,
) -> Result<Vec<u8>, async_nats::Error> {
    check_token("nuid", &object.nuid)?;
    let stream = jetstream.get_stream_no_info(format!("OBJ_{bucket}")).await?;
    let deletion = Deletion { stream, consumer: uuid::Uuid::new_v4().simple().to_string() };
    let config = OrderedConfig {
        name: Some(deletion.consumer.clone()),
        deliver_subject: connection.nats().new_inbox(),
        filter_subject: format!("$O.{bucket}.C.{}", object.nuid),
        ..OrderedConfig::default()
    };
    let mut chunks = deletion.stream.create_consumer(config).await?.messages().await?;
    let mut content = Vec::with_capacity(object.size.min(limit));
    while content.len() < object.size.min(limit) {
        let chunk = tokio::time::timeout(STALL_TIMEOUT, chunks.next())
            .await?
            .ok_or("the download was cut short")??;
        content.extend_from_slice(&chunk.payload);
    }
    if object.size > limit {
        content.truncate(limit);
        return Ok(content);
    }
    let ObjectInfo { size, digest, .. } = object.clone();
    let check = move || {
        let is_right = |digest: &String| {
            let digest = BASE64URL_NOPAD
                .decode(digest.trim_start_matches("SHA-256=").trim_end_matches('=').as_bytes());
            digest.is_ok_and(|digest| HEXUPPER.encode(&digest) == hex_sha256(&[&content]))
        };
        (content.len() == size && digest.iter().all(is_right)).then_some(content)
    };
    Ok(tokio::task::spawn_blocking(check).await?.ok_or("wrong digest or size")?)
}
