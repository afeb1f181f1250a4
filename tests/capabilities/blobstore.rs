//! `builtin://blobstore` and `builtin://blobstore-fs`: one suite for both, and what is particular to each.

use std::path::{Path, PathBuf};

use espalier_contracts::blobstore::*;
use futures::future::join_all;
use tempfile::TempDir;

use crate::support::*;

struct Stores {
    nats: Nats,
    directory: TempDir,
    both: [Bound; 2],
}

async fn stores() -> Stores {
    let nats = Nats::with_jetstream().await;
    let directory = tempfile::tempdir().unwrap();
    let root = directory.path().join("root");
    let both = [
        Bound::new("blobstore", nats.port, &[("BUCKET", "b")]).await,
        Bound::new("blobstore-fs", 0, &[("ROOT", root.to_str().unwrap())]).await,
    ];
    for store in &both {
        store.ok(CREATE_CONTAINER, "c").await;
    }
    Stores { nats, directory, both }
}

fn chunk(object: &str, offset: usize, bytes: &[u8], is_last: bool) -> Chunk {
    Chunk {
        object_id: object.into(),
        container_id: "c".into(),
        bytes: bytes.into(),
        offset: offset as u64,
        is_last,
    }
}

fn first(chunk: Chunk) -> PutObjectRequest {
    PutObjectRequest { chunk, ..Default::default() }
}

fn next(upload: &PutObjectResponse, chunk: Chunk) -> PutChunkRequest {
    PutChunkRequest { chunk, stream_id: upload.stream_id.clone(), cancel_and_remove: false }
}

fn part(object: &str, range_start: Option<u64>, range_end: Option<u64>) -> GetObjectRequest {
    GetObjectRequest { object_id: object.into(), container_id: "c".into(), range_start, range_end }
}

async fn download(store: &Bound, request: GetObjectRequest) -> Vec<u8> {
    let response = store.ok(GET_OBJECT, request).await;
    let mut whole = response.initial_chunk.expect("the object exists");
    while !whole.is_last {
        let chunk = store.inbox.take(RECEIVE_CHUNK, ChunkResponse::default()).await;
        assert_eq!(chunk.offset, whole.offset + whole.bytes.len() as u64);
        whole.bytes.extend(chunk.bytes);
        whole.is_last = chunk.is_last;
    }
    assert_eq!(whole.bytes.len() as u64, response.content_length);
    whole.bytes
}

async fn names(store: &Bound, request: ListObjectsRequest) -> (Vec<String>, Option<String>) {
    let page = store.ok(LIST_OBJECTS, ListObjectsRequest { container_id: "c".into(), ..request }).await;
    assert_eq!(page.is_last, page.continuation.is_none());
    (page.objects.into_iter().map(|object| object.object_id).collect(), page.continuation)
}

fn files_under(directory: &Path) -> Vec<PathBuf> {
    let below =
        |path: PathBuf| if path.is_dir() && !path.is_symlink() { files_under(&path) } else { vec![path] };
    directory.read_dir().unwrap().flat_map(|entry| below(entry.unwrap().path())).collect()
}

#[tokio::test]
async fn both_give_back_any_range_of_what_came_in_uneven_chunks() {
    let content: Vec<u8> = (0..3_000_000u32).map(|n| (n % 251) as u8).collect();
    for store in &stores().await.both {
        let labels = PutObjectRequest {
            content_type: Some("a/b".into()),
            content_encoding: Some("gzip".into()),
            ..first(chunk("o", 0, &content[..1], false))
        };
        let upload = store.ok(PUT_OBJECT, labels).await;
        for ends in [1, 1, 458_751, 458_753, 2_500_000, 3_000_000].windows(2) {
            store
                .ok(
                    PUT_CHUNK,
                    next(&upload, chunk("o", ends[0], &content[ends[0]..ends[1]], ends[1] == content.len())),
                )
                .await;
        }
        let info = store.ok(GET_OBJECT_INFO, ObjectName::new("c", "o")).await;
        assert_eq!(
            (info.content_length, info.content_type.as_deref(), info.content_encoding.as_deref()),
            (3_000_000, Some("a/b"), Some("gzip"))
        );
        let ranges = [
            (None, None, 0..3_000_000),
            (Some(0), Some(0), 0..1),
            (Some(458_750), Some(2_000_000), 458_750..2_000_001),
            (Some(2_999_999), Some(u64::MAX), 2_999_999..3_000_000),
            (Some(u64::MAX), None, 0..0),
            (Some(9), Some(3), 0..0),
        ];
        for (start, end, expected) in ranges {
            assert!(
                download(store, part("o", start, end)).await == content[expected],
                "{start:?} to {end:?}"
            );
        }

        store.ok(GET_OBJECT, part("o", None, None)).await;
        store.inbox.take(RECEIVE_CHUNK, ChunkResponse { cancel_download: true }).await;
        in_time(store.binding.drained()).await;
        assert!(store.inbox.is_empty().await);
    }
}

#[tokio::test]
async fn in_both_a_half_written_object_is_never_visible() {
    for store in &stores().await.both {
        store.ok(PUT_OBJECT, first(chunk("kept", 0, b"old", true))).await;
        let uploads = [
            store.ok(PUT_OBJECT, first(chunk("kept", 0, b"ne", false))).await,
            store.ok(PUT_OBJECT, first(chunk("new", 0, b"x", false))).await,
        ];
        assert_eq!(names(store, Default::default()).await.0, ["kept"]);
        assert_eq!(store.ok(LIST_CONTAINERS, ()).await.len(), 1);
        assert!(!store.ok(GET_OBJECT, part("new", None, None)).await.success);

        assert_has(
            store.fails(PUT_CHUNK, next(&uploads[0], chunk("kept", 5, b"w", true))).await,
            &["offset is 5", "has 2 bytes"],
        );
        assert_has(
            store.fails(PUT_CHUNK, next(&uploads[0], chunk("new", 2, b"w", true))).await,
            &["no such upload"],
        );
        assert_has(store.fails(PUT_OBJECT, first(chunk("kept", 1, b"w", true))).await, &["offset is 1"]);
        assert_eq!(download(store, part("kept", None, None)).await, b"old");

        store
            .ok(
                PUT_CHUNK,
                PutChunkRequest { cancel_and_remove: true, ..next(&uploads[1], chunk("new", 0, b"", false)) },
            )
            .await;
        assert_has(
            store.fails(PUT_CHUNK, next(&uploads[1], chunk("new", 1, b"y", true))).await,
            &["no such upload"],
        );
        store.ok(PUT_CHUNK, next(&uploads[0], chunk("kept", 2, b"w", true))).await;
        assert_has(
            store.fails(PUT_CHUNK, next(&uploads[0], chunk("kept", 3, b"!", true))).await,
            &["no such upload"],
        );
        assert_eq!(
            (
                download(store, part("kept", None, None)).await,
                store.ok(OBJECT_EXISTS, ObjectName::new("c", "new")).await
            ),
            (b"new".into(), false)
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn in_both_racing_writers_leave_one_whole_object_and_no_litter() {
    let Stores { nats, directory, both } = &stores().await;
    for store in both {
        join_all(
            (0..8).map(|writer| store.ok(PUT_OBJECT, first(chunk("o", 0, &vec![writer; 600_000], true)))),
        )
        .await;
        let content = download(store, part("o", None, None)).await;
        assert!(content == vec![content[0]; 600_000]);
        store.ok(PUT_OBJECT, first(chunk("other", 0, b"x", true))).await;
        assert_eq!(
            store
                .ok(
                    REMOVE_OBJECTS,
                    RemoveObjectsRequest {
                        container_id: "c".into(),
                        objects: vec!["o".into(), "absent".into()]
                    }
                )
                .await,
            []
        );
        assert_eq!(names(store, Default::default()).await.0, ["other"]);

        let upload = store.ok(PUT_OBJECT, first(chunk("late", 0, b"x", false))).await;
        assert_eq!(store.ok(REMOVE_CONTAINERS, ["c".to_owned(), "absent".to_owned()]).await, []);
        assert_has(
            store.fails(PUT_CHUNK, next(&upload, chunk("late", 1, b"y", true))).await,
            &["no container \"c\""],
        );
        store
            .ok(
                PUT_CHUNK,
                PutChunkRequest { cancel_and_remove: true, ..next(&upload, chunk("late", 0, b"", false)) },
            )
            .await;
        assert_has(store.fails(PUT_OBJECT, first(chunk("o", 0, b"x", true))).await, &["no container \"c\""]);
        assert!(!store.ok(CONTAINER_EXISTS, "c").await);
    }
    let jetstream =
        async_nats::jetstream::new(async_nats::connect(format!("127.0.0.1:{}", nats.port)).await.unwrap());
    assert_eq!(jetstream.get_stream("ESPALIERBLOBS_default").await.unwrap().cached_info().state.messages, 0);
    assert_eq!(files_under(directory.path()), [] as [PathBuf; 0]);
}

#[tokio::test]
async fn both_list_in_pages_and_between_bounds() {
    let all: Vec<String> = (0..1005).map(|n| format!("{n:04}")).collect();
    for store in &stores().await.both {
        for batch in all.rchunks(50) {
            join_all(batch.iter().map(|name| store.ok(PUT_OBJECT, first(chunk(name, 0, b"", true))))).await;
        }
        let (page, continuation) = names(store, Default::default()).await;
        assert_eq!(page, all[..1000]);
        assert_eq!(
            names(store, ListObjectsRequest { continuation, ..Default::default() }).await,
            (all[1000..].to_vec(), None)
        );
        let bounds = ListObjectsRequest {
            start_with: Some("0007".into()),
            end_with: Some("0010".into()),
            max_items: Some(3),
            ..Default::default()
        };
        let (page, continuation) = names(store, bounds.clone()).await;
        assert_eq!(page, all[7..10]);
        assert_eq!(
            names(store, ListObjectsRequest { continuation, ..bounds.clone() }).await,
            (all[10..11].to_vec(), None)
        );
        assert_eq!(
            names(store, ListObjectsRequest { end_before: Some("0009".into()), ..bounds }).await,
            (all[7..9].to_vec(), None)
        );
    }
}

#[tokio::test]
async fn in_both_any_name_is_only_a_name() {
    let Stores { directory, both, .. } = &stores().await;
    let mut hostile =
        ["..", "../../escape", "/absolute", ".", "a/b", "a", "%%%uploads", "*.>", "a b\n\0", "Zoë"];
    hostile.sort();
    for store in both {
        for name in hostile {
            store.ok(CREATE_CONTAINER, name).await;
            store
                .ok(PUT_OBJECT, first(Chunk { container_id: name.into(), ..chunk(name, 0, b"", true) }))
                .await;
            store.ok(PUT_OBJECT, first(chunk(name, 0, name.as_bytes(), true))).await;
            assert_eq!(download(store, part(name, None, None)).await, name.as_bytes());
        }
        assert_eq!(names(store, Default::default()).await.0, hostile);
        assert_eq!(store.ok(LIST_CONTAINERS, ()).await.len(), hostile.len() + 1);
        assert_has(store.fails(CREATE_CONTAINER, "").await, &["1 to 1024 bytes"]);
    }
    let own = directory.path().join("root").join(&both[1].link.actor_id);
    assert!(
        files_under(directory.path()).iter().all(|file| file.parent().and_then(Path::parent) == Some(&own))
    );
    assert_eq!(std::fs::read(own.join("c/Zoë")).unwrap(), "Zoë".as_bytes());
}

#[tokio::test]
async fn no_symbolic_link_leads_out_of_an_actors_directory() {
    let Stores { directory, both: [_, store], .. } = &stores().await;
    let own = directory.path().join("root").join(&store.link.actor_id);
    let outside = directory.path().join("root/outside");
    std::fs::create_dir(&outside).unwrap();
    std::fs::write(outside.join("secret"), "secret").unwrap();
    for (target, link) in [(outside.clone(), "door"), ("../../outside/secret".into(), "c/window")] {
        std::os::unix::fs::symlink(target, own.join(link)).unwrap();
    }
    let through_door = ObjectName::new("door", "secret");
    assert_has(store.fails(GET_OBJECT, part("window", None, None)).await, &["refuses"]);
    assert_has(store.fails(GET_OBJECT_INFO, through_door).await, &["refuses"]);
    assert_has(
        store
            .fails(PUT_OBJECT, first(Chunk { container_id: "door".into(), ..chunk("secret", 0, b"x", true) }))
            .await,
        &["refuses"],
    );
    assert_eq!(
        store
            .ok(
                REMOVE_OBJECTS,
                RemoveObjectsRequest { container_id: "door".into(), objects: vec!["secret".into()] }
            )
            .await
            .len(),
        1
    );
    assert_eq!(names(store, Default::default()).await.0.len(), 0);
    store.ok(PUT_OBJECT, first(chunk("window", 0, b"x", true))).await;
    store.ok(REMOVE_CONTAINERS, ["door".to_owned()]).await;
    assert_eq!(
        (files_under(&outside).len(), std::fs::read(outside.join("secret")).unwrap()),
        (1, b"secret".into())
    );
}

#[tokio::test]
async fn an_upload_to_jetstream_may_go_on_through_another_host_and_a_restart() {
    let Stores { nats, both: [store, _], .. } = &mut stores().await;
    let upload = store.ok(PUT_OBJECT, first(chunk("o", 0, b"one ", false))).await;
    nats.restart().await;
    let other = Bound::new("blobstore", nats.port, &[("BUCKET", "b")]).await;
    other.ok(PUT_CHUNK, next(&upload, chunk("o", 4, b"two", true))).await;
    assert_eq!(download(&other, part("o", None, None)).await, b"one two");
    assert!(!Bound::new("blobstore", nats.port, &[]).await.ok(CONTAINER_EXISTS, "c").await);
}
