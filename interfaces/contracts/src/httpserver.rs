//! `wasmcloud:httpserver`: a provider calls the actor for each HTTP request.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::Operation;

/// The contract's id, as claims and links name it.
pub const CONTRACT: &str = "wasmcloud:httpserver";

/// The actor answers one request.
pub const HANDLE_REQUEST: Operation<HttpRequest, HttpResponse> = Operation::new("HttpServer.HandleRequest");

/// Each header's values, in order, by its lower-case name.
pub type Headers = BTreeMap<String, Vec<String>>;

/// A whole HTTP request.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct HttpRequest {
    /// In upper case.
    pub method: String,
    /// As the client sent it, still percent-encoded.
    pub path: String,
    /// What follows the `?`, still percent-encoded.
    pub query_string: String,
    /// The headers.
    pub header: Headers,
    /// The body.
    #[serde(with = "serde_bytes")]
    pub body: Vec<u8>,
}

/// A whole HTTP response.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct HttpResponse {
    /// Such as 200.
    pub status_code: u16,
    /// The headers.
    #[serde(default)]
    pub header: Headers,
    /// The body.
    #[serde(default, with = "serde_bytes")]
    pub body: Vec<u8>,
}

impl HttpResponse {
    /// A response whose body has the media type `content_type`.
    pub fn new(status_code: u16, content_type: &str, body: impl Into<Vec<u8>>) -> Self {
        let header = Headers::from([("content-type".to_owned(), vec![content_type.to_owned()])]);
        Self { status_code, header, body: body.into() }
    }

    /// A response of plain text.
    pub fn text(status_code: u16, text: impl Into<String>) -> Self {
        Self::new(status_code, "text/plain; charset=utf-8", text.into())
    }
}
