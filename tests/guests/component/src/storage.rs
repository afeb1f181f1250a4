//! The paths that use `wasi:keyvalue` and `wasi:blobstore`.

use crate::wasi::blobstore::blobstore::{self, ObjectId};
use crate::wasi::blobstore::types::{IncomingValue, OutgoingValue};
use crate::wasi::http::types::{IncomingRequest, InputStream};
use crate::wasi::keyvalue::{atomics, batch, store};
use crate::{Outcome, copy, read, text};

const CONTAINER: &str = "box";

fn shown<E: std::fmt::Debug>(outcome: Result<impl std::fmt::Debug, E>) -> Outcome<Vec<u8>> {
    outcome.map(|value| text(value).into()).map_err(text)
}

pub fn keys(request: &IncomingRequest, bucket: &str, words: &[&str]) -> Outcome<Vec<u8>> {
    let bucket = store::open(bucket).map_err(text)?;
    let owned = |keys: &[&str]| keys.iter().map(|key| key.to_string()).collect::<Vec<_>>();
    match words {
        ["get", key] => bucket.get(key).map_err(text)?.ok_or("absent".into()),
        ["set", key] => {
            let body = request.consume().map_err(text)?;
            let mut value = Vec::new();
            read(&body.stream().map_err(text)?, |bytes| {
                value.extend_from_slice(bytes);
                Ok(())
            })?;
            shown(bucket.set(key, &value))
        }
        ["delete", key] => shown(bucket.delete(key)),
        ["exists", key] => shown(bucket.exists(key)),
        ["add", key, amount] => shown(atomics::increment(&bucket, key, amount.parse().map_err(text)?)),
        ["fill", count] => {
            let entries =
                (0..count.parse::<u32>().map_err(text)?).map(|number| (number.to_string(), vec![1]));
            shown(batch::set_many(&bucket, &entries.collect::<Vec<_>>()))
        }
        ["get-many", keys @ ..] => shown(batch::get_many(&bucket, &owned(keys))),
        ["delete-many", keys @ ..] => shown(batch::delete_many(&bucket, &owned(keys))),
        _ => {
            let mut keys = std::collections::BTreeSet::new();
            let mut cursor = None;
            loop {
                let page = bucket.list_keys(cursor).map_err(text)?;
                keys.extend(page.keys);
                cursor = page.cursor;
                if cursor.is_none() {
                    return Ok(Vec::from_iter(keys).join(" ").into());
                }
            }
        }
    }
}

pub fn open(name: &str) -> Outcome<InputStream> {
    IncomingValue::incoming_value_consume_async(blobstore::get_container(CONTAINER)?.get_data(
        name,
        0,
        u64::MAX,
    )?)
}

pub fn blobs(request: &IncomingRequest, words: &[&str]) -> Outcome<Vec<u8>> {
    let container = blobstore::create_container(CONTAINER)?;
    let id = |object: &str| ObjectId { container: CONTAINER.into(), object: object.into() };
    match *words {
        [way @ ("put" | "put-late" | "put-unfinished"), name] => {
            let value = OutgoingValue::new_outgoing_value();
            if way != "put-late" {
                container.write_data(name, &value)?;
            }
            copy(&request.consume().map_err(text)?, &value.outgoing_value_write_body().map_err(text)?)?;
            if way == "put-late" {
                container.write_data(name, &value)?;
            }
            shown(if way == "put-unfinished" { Ok(()) } else { OutgoingValue::finish(value) })
        }
        ["range", name, first, last] => {
            let value =
                container.get_data(name, first.parse().map_err(text)?, last.parse().map_err(text)?)?;
            IncomingValue::incoming_value_consume_sync(value)
        }
        ["size", name] => shown(container.object_info(name).map(|info| info.size)),
        ["has", name] => shown(container.has_object(name)),
        ["delete", name] => shown(container.delete_object(name)),
        ["copy", from, to] => shown(blobstore::copy_object(&id(from), &id(to))),
        ["move", from, to] => shown(blobstore::move_object(&id(from), &id(to))),
        ["clear"] => shown(container.clear()),
        ["remove"] => {
            shown(blobstore::delete_container(CONTAINER).and(blobstore::container_exists(CONTAINER)))
        }
        _ => {
            let names = container.list_objects()?;
            shown(Ok::<_, ()>((names.read_stream_object_names(2)?, names.read_stream_object_names(100)?)))
        }
    }
}
