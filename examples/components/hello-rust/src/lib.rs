//! An HTTP component in Rust.

use std::io::Write;

use wasip2::exports::http::incoming_handler::Guest;
use wasip2::http::types::{Fields, IncomingRequest, OutgoingBody, OutgoingResponse, ResponseOutparam};

struct Component;

wasip2::http::proxy::export!(Component);

impl Guest for Component {
    fn handle(request: IncomingRequest, out: ResponseOutparam) {
        let target = request.path_with_query().unwrap_or_default();
        respond(out, 200, &format!("Hello from Rust! You asked for {target}\n"));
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
