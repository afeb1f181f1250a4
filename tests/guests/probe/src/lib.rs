//! An actor that does what it is told, well or badly.
//!
//! The instruction is the argument of `Probe.Do`, the path of an HTTP request, or a message's body.

use std::hint::black_box;
use std::sync::atomic::{AtomicU32, Ordering};

use espalier_actor::blobstore::{Blobstore, CHUNK_SIZE, Chunk, ChunkResponse, RECEIVE_CHUNK};
use espalier_actor::httpserver::{HANDLE_REQUEST, HttpRequest, HttpResponse};
use espalier_actor::keyvalue::KeyValue;
use espalier_actor::messaging::{HANDLE_MESSAGE, Message, Messaging};
use espalier_actor::{Actor, Error, Operation, Result, log};

const DO: Operation<String, String> = Operation::new("Probe.Do");

espalier_actor::actor! { DO => obey, HANDLE_REQUEST => serve, HANDLE_MESSAGE => answer, RECEIVE_CHUNK => receive }

#[link(wasm_import_module = "wasmbus")]
unsafe extern "C" {
    // The host checks the range, and only reads it.
    safe fn __guest_response(start: usize, length: usize);
}

fn serve(request: HttpRequest) -> Result<HttpResponse> {
    if request.path != "/mirror" {
        return Ok(HttpResponse::text(200, obey(request.path[1..].to_owned())?));
    }
    let mut header = request.header;
    header.insert("x-request".to_owned(), vec![format!("{} ?{}", request.method, request.query_string)]);
    Ok(HttpResponse { status_code: 202, header, body: request.body })
}

fn answer(message: Message) -> Result<()> {
    Messaging::new().reply(&message, obey(String::from_utf8(message.body.clone())?)?)
}

/// A chunk of the big object, whose content tells where it belongs.
fn big_chunk(offset: u64, length: usize) -> Vec<u8> {
    offset.to_le_bytes().repeat(length.div_ceil(8))[..length].to_vec()
}

fn receive(chunk: Chunk) -> Result<ChunkResponse> {
    if chunk.bytes != big_chunk(chunk.offset, chunk.bytes.len()) {
        return Err(Error::new(format!("the chunk at {} is wrong", chunk.offset)));
    }
    if chunk.is_last {
        log::info(format!("downloaded {} bytes", chunk.offset + chunk.bytes.len() as u64));
    }
    Ok(ChunkResponse::default())
}

fn obey(instruction: String) -> Result<String> {
    static CALLS: AtomicU32 = AtomicU32::new(0);

    let (verb, rest) = instruction.split_once('/').unwrap_or((&instruction, ""));
    match verb {
        "say" => Ok(rest.to_owned()),
        "fail" => Err(Error::new(rest)),
        "count" => Ok((CALLS.fetch_add(1, Ordering::Relaxed) + 1).to_string()),
        "version" => Ok(black_box("version-0000").to_owned()),
        // send/<alias, key or contract>/<how many bytes it is to say back>
        "send" => {
            let (target, size) = rest.split_once('/').unwrap_or((rest, ""));
            let text = "x".repeat(size.parse()?);
            Ok((Actor::new(target).call(DO, &format!("say/{text}"))? == text).to_string())
        }
        "repeat" => Ok("x".repeat(rest.parse()?)),
        "log" => {
            log::info(rest);
            Ok(String::new())
        }
        // call/<alias, key or contract>/<instruction for it>
        "call" => {
            let (target, rest) = rest.split_once('/').unwrap_or((rest, ""));
            Actor::new(target).call(DO, &rest.to_owned())
        }
        // many/<how often>/<alias or key>
        "many" => {
            let (count, target) = rest.split_once('/').unwrap_or((rest, ""));
            let actor = Actor::new(target);
            let instruction = format!("say/{}", "x".repeat(100));
            (0..count.parse()?).try_fold(String::new(), |_, _: u32| actor.call(DO, &instruction))
        }
        // then/<actor to wait for>/<instruction for afterwards>
        "then" => {
            let (target, rest) = rest.split_once('/').unwrap_or((rest, ""));
            Actor::new(target).call(DO, &"say".to_owned()).and_then(|_| obey(rest.to_owned()))
        }
        "increment" => Ok(KeyValue::new().increment(rest, 1)?.to_string()),
        // append/<list>/<item>
        "append" => {
            let (list, item) = rest.split_once('/').unwrap_or((rest, ""));
            Ok(KeyValue::new().list_add(list, item)?.to_string())
        }
        "list" => Ok(KeyValue::new().list_range(rest, 0, -1)?.join("\n")),
        // work/<how many thousand steps>
        "work" => Ok((0..rest.parse::<u64>()? * 1000).fold(0, |sum, step| black_box(sum ^ step)).to_string()),
        "upload" => {
            let store = Blobstore::new();
            let size = rest.parse()?;
            store.create_container("big")?;
            let mut upload = store.upload("big", "object", None)?;
            for offset in (0..size).step_by(CHUNK_SIZE) {
                upload.write(&big_chunk(offset as u64, CHUNK_SIZE.min(size - offset)))?;
            }
            upload.finish().map(|()| String::new())
        }
        "download" => receive(Blobstore::new().download("big", "object")?).map(|_| String::new()),
        "recurse" => Actor::new(rest).call(DO, &instruction),
        "spin" => {
            log::info("spinning");
            loop {
                black_box(());
            }
        }
        "hoard" => {
            let mebibytes: Vec<Vec<u8>> =
                (0..rest.parse()?).map(|_| black_box(Vec::with_capacity(1 << 20))).collect();
            Ok(mebibytes.len().to_string())
        }
        "point" => {
            __guest_response(usize::MAX - 8, 1 << 30);
            Ok(String::new())
        }
        _ => panic!("told to {verb}"),
    }
}
