//! A component that does whatever its path says, with every interface that hosts serve.

mod storage;

use crate::exports::wasi::http::incoming_handler::Guest as Handler;
use crate::exports::wasmcloud::messaging::handler::Guest as Subscriber;
use crate::wasi::clocks::monotonic_clock;
use crate::wasi::http::outgoing_handler;
use crate::wasi::http::types::*;
use crate::wasi::io::streams::StreamError;
use crate::wasi::logging::logging::{Level, log};
use crate::wasmcloud::messaging::consumer::{self, BrokerMessage};

wit_bindgen::generate!({
    path: [
        "../../../interfaces/wit/io.wit",
        "../../../interfaces/wit/clocks.wit",
        "../../../interfaces/wit/random.wit",
        "../../../interfaces/wit/filesystem.wit",
        "../../../interfaces/wit/sockets.wit",
        "../../../interfaces/wit/cli.wit",
        "../../../interfaces/wit/http.wit",
        "../../../host/providers/src/capabilities/blobstore/blobstore.wit",
        "../../../host/providers/src/capabilities/config/config.wit",
        "../../../host/providers/src/capabilities/keyvalue/keyvalue.wit",
        "../../../host/providers/src/capabilities/logging/logging.wit",
        "../../../host/providers/src/capabilities/messaging/messaging.wit",
    ],
    inline: "package tests:component;
        world component {
            include wasi:blobstore/imports@0.2.0-draft;
            include wasi:config/imports@0.2.0-rc.1;
            include wasi:keyvalue/imports@0.2.0-draft;
            include wasi:logging/imports@0.1.0-draft;
            import wasmcloud:messaging/consumer@0.2.0;
            include wasi:http/proxy@0.2.12;
            import wasi:cli/environment@0.2.12;
            export wasmcloud:messaging/handler@0.2.0;
        }",
    world: "tests:component/component",
    generate_all,
});

type Outcome<T = ()> = Result<T, String>;

struct Component;

export!(Component);

fn text(error: impl std::fmt::Debug) -> String {
    format!("{error:?}")
}

fn sleep(milliseconds: u64) {
    monotonic_clock::subscribe_duration(milliseconds * 1_000_000).block();
}

fn write(stream: &OutputStream, mut bytes: &[u8]) -> Outcome {
    while !bytes.is_empty() {
        stream.subscribe().block();
        let (now, later) = bytes.split_at(bytes.len().min(stream.check_write().map_err(text)? as usize));
        stream.write(now).map_err(text)?;
        bytes = later;
    }
    Ok(())
}

fn read(stream: &InputStream, mut each: impl FnMut(&[u8]) -> Outcome) -> Outcome {
    loop {
        match stream.blocking_read(1 << 16) {
            Ok(bytes) => each(&bytes)?,
            Err(StreamError::Closed) => return Ok(()),
            Err(StreamError::LastOperationFailed(error)) => return Err(error.to_debug_string()),
        }
    }
}

fn copy(from: &IncomingBody, to: &OutputStream) -> Outcome {
    read(&from.stream().map_err(text)?, |bytes| write(to, bytes))
}

fn begin(out: ResponseOutparam, status: u16, headers: Fields) -> OutgoingBody {
    let response = OutgoingResponse::new(headers);
    response.set_status_code(status).expect("the status is valid");
    let body = response.body().expect("it is taken once");
    ResponseOutparam::set(out, Ok(response));
    body
}

/// The body is finished only if `fill` succeeds.
fn stream(out: ResponseOutparam, status: u16, headers: Fields, fill: impl FnOnce(&OutputStream) -> Outcome) {
    let body = begin(out, status, headers);
    let outcome = fill(&body.write().expect("it is taken once"));
    if outcome.is_ok() {
        let _ = OutgoingBody::finish(body, None);
    }
}

fn reply(out: ResponseOutparam, outcome: Outcome<Vec<u8>>) {
    let (status, bytes) = outcome.map_or_else(|why| (502, why.into()), |bytes| (200, bytes));
    stream(out, status, Fields::new(), |to| write(to, &bytes));
}

/// Passes `request` on to `authority`.
fn fetch(request: &IncomingRequest, authority: &str, path: &[&str]) -> Outcome<IncomingResponse> {
    let outgoing = OutgoingRequest::new(Fields::new());
    outgoing.set_method(&request.method()).and(outgoing.set_scheme(Some(&Scheme::Http))).map_err(text)?;
    let path = format!("/{}", path.join("/"));
    outgoing.set_authority(Some(authority)).and(outgoing.set_path_with_query(Some(&path))).map_err(text)?;
    let body = outgoing.body().map_err(text)?;
    let response = outgoing_handler::handle(outgoing, None).map_err(text)?;
    if copy(&request.consume().map_err(text)?, &body.write().map_err(text)?).is_ok() {
        let _ = OutgoingBody::finish(body, None);
    }
    response.subscribe().block();
    response.get().ok_or("no response")?.map_err(text)?.map_err(text)
}

impl Handler for Component {
    fn handle(request: IncomingRequest, out: ResponseOutparam) {
        let target = request.path_with_query().unwrap_or_default();
        let words: Vec<&str> = target.split('?').next().unwrap_or_default().split('/').skip(1).collect();
        let number = |word: &str| word.parse::<u64>().expect("it is a number");
        let plain = |out, fill: &dyn Fn(&OutputStream) -> Outcome| stream(out, 200, Fields::new(), fill);
        match words[..] {
            ["mirror"] => {
                let headers = request.headers().clone();
                let line = format!(
                    "{:?} {target} {:?} {:?}",
                    request.method(),
                    request.scheme(),
                    request.authority()
                );
                headers.append("x-request", line.as_bytes()).expect("the header is valid");
                stream(out, 202, headers, |to| copy(&request.consume().map_err(text)?, to));
            }
            ["size"] => {
                let body = request.consume().expect("it is taken once");
                let mut size = 0;
                let outcome = read(&body.stream().expect("it is taken once"), |bytes| {
                    size += bytes.len();
                    Ok(())
                });
                reply(out, outcome.map(|()| size.to_string().into()));
            }
            ["megabytes", count] => {
                let block: Vec<u8> = (0..1_000_000u32).map(|place| (place % 251) as u8).collect();
                plain(out, &|to| (0..number(count)).try_for_each(|_| write(to, &block)));
            }
            ["drip", count, pause] => plain(out, &|to| {
                (0..number(count)).try_for_each(|_| write(to, b"drip\n").map(|()| sleep(number(pause))))
            }),
            ["sleep"] => {
                log(Level::Info, "", "asleep");
                sleep(3_600_000);
            }
            ["afterwards"] => {
                let body = begin(
                    out,
                    200,
                    Fields::from_list(&[("content-length".into(), "2".into())]).expect("it is valid"),
                );
                let _ = write(&body.write().expect("it is taken once"), b"ok");
                sleep(600);
                let _ = OutgoingBody::finish(body, None);
                log(Level::Info, "", "done afterwards");
            }
            ["count"] => {
                static CALLS: std::sync::atomic::AtomicU32 = std::sync::atomic::AtomicU32::new(1);
                reply(out, Ok(CALLS.fetch_add(1, std::sync::atomic::Ordering::Relaxed).to_string().into()));
            }
            ["silent"] => {}
            ["hollow"] => {
                let headers =
                    Fields::from_list(&[("content-length".into(), "9".into())]).expect("it is valid");
                ResponseOutparam::set(out, Ok(OutgoingResponse::new(headers)));
            }
            ["early"] => {
                reply(out, Ok(Vec::new()));
                let body = request.consume().expect("it is taken once");
                log(Level::Info, "early", &text(read(&body.stream().expect("it is taken once"), |_| Ok(()))));
            }
            ["refuse"] => ResponseOutparam::set(out, Err(ErrorCode::ConfigurationError)),
            ["dropped"] => plain(out, &|to| write(to, b"half").and(Err(String::new()))),
            ["leaked"] => std::mem::forget(begin(out, 200, Fields::new())),
            ["trap", pause] => plain(out, &|to| {
                write(to, b"half")?;
                sleep(number(pause));
                core::arch::wasm32::unreachable()
            }),
            ["fetch", authority, ref path @ ..] => match fetch(&request, authority, path) {
                Ok(got) => {
                    stream(out, got.status(), Fields::new(), |to| copy(&got.consume().map_err(text)?, to))
                }
                Err(why) => reply(out, Err(why)),
            },
            ["say"] => {
                let _ = write(&wasi::cli::stdout::get_stdout(), b"to stdout\n");
                let _ = write(&wasi::cli::stderr::get_stderr(), b"to \x1b[2Jstderr");
                log(Level::Debug, "part", "to the log");
                reply(out, Ok(Vec::new()));
            }
            ["env"] => reply(out, Ok(text(wasi::cli::environment::get_environment()).into())),
            ["config"] => {
                let values = (wasi::config::store::get("a").ok(), wasi::config::store::get_all().ok());
                reply(out, Ok(text(values).into()));
            }
            ["request", subject] => {
                reply(out, consumer::request(subject, b"ping", 0).map(|message| message.body))
            }
            ["keys", bucket, ref rest @ ..] => reply(out, storage::keys(&request, bucket, rest)),
            ["blobs", "get", name] => match storage::open(name) {
                Ok(from) => plain(out, &|to| read(&from, |bytes| write(to, bytes))),
                Err(why) => reply(out, Err(why)),
            },
            ["blobs", ref rest @ ..] => reply(out, storage::blobs(&request, rest)),
            _ => reply(out, Ok(b"hello".into())),
        }
    }
}

impl Subscriber for Component {
    fn handle_message(BrokerMessage { subject, body, reply_to }: BrokerMessage) -> Outcome {
        let body = [subject.as_bytes(), b" ", &body].concat();
        consumer::publish(&BrokerMessage {
            subject: reply_to.ok_or("nobody to answer")?,
            body,
            reply_to: None,
        })
    }
}
