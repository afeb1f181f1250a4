//! Every operation of the blob contract, for whichever version of its crate the guest is built with.

use wasmbus_rpc::actor::prelude::*;
use wasmcloud_interface_blobstore::*;

const SIZE: usize = 2_000_000;

/// What it saw, as one line. The rest of its download arrives through [`receive`].
pub async fn exercise(context: &Context) -> RpcResult<String> {
    let store = BlobstoreSender::new();
    let container_id = "shelf".to_owned();
    let object_id = "jar".to_owned();
    let name = ContainerObject { container_id: container_id.clone(), object_id: object_id.clone() };
    let chunk = |offset: usize, is_last: bool| Chunk {
        container_id: container_id.clone(),
        object_id: object_id.clone(),
        bytes: vec![7; SIZE / 4],
        offset: offset as u64,
        is_last,
    };
    store.create_container(context, &"spare".to_owned()).await?;
    store.create_container(context, &container_id).await?;
    let first =
        PutObjectRequest { chunk: chunk(0, false), content_type: Some("a/b".into()), content_encoding: None };
    let stream_id = store.put_object(context, &first).await?.stream_id;
    let early = store.object_exists(context, &name).await?;
    for part in 1..4 {
        let next = PutChunkRequest {
            chunk: chunk(part * SIZE / 4, part == 3),
            stream_id: stream_id.clone(),
            cancel_and_remove: false,
        };
        store.put_chunk(context, &next).await?;
    }

    let info = store.get_object_info(context, &name).await?;
    let created = store.get_container_info(context, &container_id).await?.container_id;
    let page = store
        .list_objects(
            context,
            &ListObjectsRequest { container_id: container_id.clone(), ..Default::default() },
        )
        .await?;
    let get = GetObjectRequest {
        container_id: container_id.clone(),
        object_id: object_id.clone(),
        range_start: Some(10),
        range_end: None,
    };
    let got = store.get_object(context, &get).await?;
    let removal = RemoveObjectsRequest { container_id: container_id.clone(), objects: vec!["absent".into()] };
    let failures = store.remove_objects(context, &removal).await?.len()
        + store.remove_containers(context, &vec!["spare".into()]).await?.len();
    let containers: Vec<String> =
        store.list_containers(context).await?.into_iter().map(|found| found.container_id).collect();
    Ok(format!(
        "{early} {} {:?} {} {created} {} {} {} {:?} {failures} {containers:?} {}",
        info.content_length,
        info.content_type,
        info.last_modified.is_some_and(|time| time.sec > 1_700_000_000),
        page.objects[0].object_id,
        page.is_last,
        got.content_length,
        got.initial_chunk.map(|chunk| chunk.offset),
        store.container_exists(context, &"spare".to_owned()).await?,
    ))
}

pub async fn receive(chunk: &Chunk) -> RpcResult<ChunkResponse> {
    if chunk.is_last && chunk.bytes.iter().all(|byte| *byte == 7) {
        wasmcloud_interface_logging::info!("received up to {}", chunk.offset + chunk.bytes.len() as u64);
    }
    Ok(ChunkResponse { cancel_download: false })
}
