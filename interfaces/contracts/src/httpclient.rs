//! `wasmcloud:httpclient`: HTTP requests that an actor makes.

use serde::{Deserialize, Serialize};

use crate::Operation;
pub use crate::httpserver::{Headers, HttpResponse};

/// The contract's id, as claims and links name it.
pub const CONTRACT: &str = "wasmcloud:httpclient";

/// Makes one request, following redirects. A status of 400 or more is a response like any other.
pub const REQUEST: Operation<Request, HttpResponse> = Operation::new("HttpClient.Request");

/// A whole request to send.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Request {
    /// Such as `GET`, which is also what an empty one means.
    pub method: String,
    /// It starts with `http://` or `https://`.
    pub url: String,
    /// The headers.
    pub headers: Headers,
    /// The body.
    #[serde(with = "serde_bytes")]
    pub body: Vec<u8>,
}

impl Request {
    /// A request with no headers and no body.
    pub fn new(method: &str, url: &str) -> Self {
        Self { method: method.to_owned(), url: url.to_owned(), ..Self::default() }
    }

    /// The same request with one more header.
    pub fn header(mut self, name: &str, value: &str) -> Self {
        self.headers.entry(name.to_ascii_lowercase()).or_default().push(value.to_owned());
        self
    }

    /// The same request with this body.
    pub fn body(self, body: impl Into<Vec<u8>>) -> Self {
        Self { body: body.into(), ..self }
    }
}
