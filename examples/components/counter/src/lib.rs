//! An HTTP component that counts the visits to each path, in a key-value store.

use std::io::Write;

use wasip2::exports::http::incoming_handler::Guest;
use wasip2::http::types::{Fields, IncomingRequest, OutgoingBody, OutgoingResponse, ResponseOutparam};

use crate::wasi::keyvalue::{atomics, store};

wit_bindgen::generate!({ generate_all });

struct Component;

wasip2::http::proxy::export!(Component);

impl Guest for Component {
    fn handle(request: IncomingRequest, out: ResponseOutparam) {
        let target = request.path_with_query().unwrap_or_default();
        let path = target.split('?').next().unwrap_or_default();
        match store::open("").and_then(|bucket| atomics::increment(&bucket, path, 1)) {
            Ok(count) => respond(out, 200, &format!("Visits to {path}: {count}\n")),
            Err(error) => respond(out, 503, &format!("Cannot count: {error}\n")),
        }
    }
}

fn respond(out: ResponseOutparam, status: u16, text: &str) {
    let headers = [("content-type".to_owned(), b"text/plain; charset=utf-8".to_vec())];
    let response = OutgoingResponse::new(Fields::from_list(&headers).expect("the header is valid"));
    response.set_status_code(status).expect("the status is valid");
    let body = response.body().expect("the body is taken once");
    ResponseOutparam::set(out, Ok(response));
    // A write fails only if the client has gone.
    let _ = body.write().expect("the stream is taken once").write_all(text.as_bytes());
    let _ = OutgoingBody::finish(body, None);
}
