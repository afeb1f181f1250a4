//! HTTP messages that flow while a call runs, so that no body is ever held whole.
//!
//! A streamed call has a [`RequestHead`] for its body, and [`Streams`] beside it. It lasts until its
//! target is done, and its own result says only whether all went well.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Request};
use http_body::{Body, Frame, SizeHint};
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;

use crate::CallError;
use crate::CallErrorKind::{BadRequest, Failed};
use crate::invocation::{decode, encode};

/// A streamed call from an HTTP server to an actor.
pub const INCOMING: &str = "wasi:http/incoming-handler.handle";
/// A streamed call from an actor to an HTTP client.
pub const OUTGOING: &str = "wasi:http/outgoing-handler.handle";
/// The most bytes in one [`Part::Data`].
pub const MAX_PART: usize = 64 << 10;
/// How many parts may wait for their reader.
const WAITING: usize = 8;

/// One step of a message.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Part {
    /// A response's status and headers, which come first.
    Head(u16, #[serde(with = "headers")] HeaderMap),
    /// Some of the body.
    Data(Bytes),
    /// The message is whole, and has these trailers. One that closes without this was cut short.
    End(#[serde(with = "headers")] HeaderMap),
}

impl Part {
    /// The end of a message with no trailers.
    pub fn end() -> Self {
        Self::End(HeaderMap::new())
    }

    /// The parts that carry `bytes`.
    pub fn data(bytes: Bytes) -> impl Iterator<Item = Self> {
        let starts = (0..bytes.len()).step_by(MAX_PART);
        starts.map(move |start| Self::Data(bytes.slice(start..bytes.len().min(start + MAX_PART))))
    }

    /// About how many bytes it takes on the wire.
    pub fn size(&self) -> usize {
        16 + match self {
            Self::Data(bytes) => bytes.len(),
            Self::Head(_, headers) | Self::End(headers) => {
                headers.iter().map(|(name, value)| name.as_str().len() + value.len() + 8).sum()
            }
        }
    }

    /// The bytes that carry `parts` between hosts.
    pub fn encode(parts: &[Self]) -> Bytes {
        encode(&parts)
    }

    /// Reads what [`Self::encode`] wrote.
    pub fn decode(bytes: &[u8]) -> Result<Vec<Self>, CallError> {
        decode(bytes).map_err(|_| Failed.because("a part of a streamed body is not valid"))
    }
}

/// Where a message is written. It is closed once the reader has gone.
pub type Writer = mpsc::Sender<Part>;
/// Where a message is read.
pub type Reader = mpsc::Receiver<Part>;

/// The two ends of one message. A writer waits for a reader that is behind.
pub fn channel() -> (Writer, Reader) {
    mpsc::channel(WAITING)
}

/// The target's ends of a streamed call.
#[derive(Debug)]
pub struct Streams {
    /// The request's body, unless its head has all of it.
    pub request: Option<Reader>,
    /// Where the response goes.
    pub response: Writer,
}

/// What a streamed call has for its body.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RequestHead {
    /// Such as `GET`.
    pub method: String,
    /// Such as `https`.
    pub scheme: String,
    /// The host, and any port.
    pub authority: String,
    /// The path and the query.
    pub target: String,
    /// The headers.
    #[serde(with = "headers")]
    pub headers: HeaderMap,
    /// The whole body, if none is streamed.
    pub body: Bytes,
    /// How long the bodies may stand still, if that is less than the target's host allows.
    pub patience: Option<Duration>,
}

impl RequestHead {
    /// The head of `request`, which came by `scheme` unless it says so itself.
    pub fn new(request: http::request::Parts, scheme: &str) -> Self {
        let host = || request.headers.get(http::header::HOST)?.to_str().ok();
        let authority = request.uri.authority().map(|authority| authority.as_str()).or_else(host);
        Self {
            method: request.method.to_string(),
            scheme: request.uri.scheme_str().unwrap_or(scheme).to_owned(),
            authority: authority.and_then(|whole| whole.rsplit('@').next()).unwrap_or_default().to_owned(),
            target: request.uri.path_and_query().map_or("/", |target| target.as_str()).to_owned(),
            headers: request.headers,
            body: Bytes::new(),
            patience: None,
        }
    }

    /// The body of its call.
    pub fn encode(&self) -> Bytes {
        encode(self)
    }

    /// Reads what [`Self::encode`] wrote.
    pub fn decode(bytes: &[u8]) -> Result<Self, CallError> {
        decode(bytes).map_err(|_| BadRequest.because("the head of a streamed request is not valid"))
    }

    /// The request, with a URI that is only its target, and with `rest` for its body if that is given.
    pub fn into_request(self, rest: Option<Reader>) -> Result<Request<PartBody>, CallError> {
        let body = rest.map_or_else(|| PartBody::whole(self.body), PartBody::new);
        let request = Request::builder().method(self.method.as_str()).uri(self.target).body(body);
        let mut request =
            request.map_err(|error| BadRequest.because(format!("the request is not valid: {error}")))?;
        *request.headers_mut() = self.headers;
        Ok(request)
    }
}

/// A body that ended before it was whole.
#[derive(Debug, Clone, Copy, thiserror::Error)]
#[error("the body was cut short")]
pub struct CutShort;

/// An HTTP body that is at hand, or that a [`Reader`] gives.
#[derive(Debug, Default)]
pub struct PartBody {
    first: Bytes,
    rest: Option<Reader>,
}

impl PartBody {
    /// The body that `reader` gives, after any head.
    pub fn new(reader: Reader) -> Self {
        Self { first: Bytes::new(), rest: Some(reader) }
    }

    /// A body of just `bytes`.
    pub fn whole(bytes: impl Into<Bytes>) -> Self {
        Self { first: bytes.into(), rest: None }
    }
}

impl Body for PartBody {
    type Data = Bytes;
    type Error = CutShort;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, CutShort>>> {
        if !self.first.is_empty() {
            return Poll::Ready(Some(Ok(Frame::data(std::mem::take(&mut self.first)))));
        }
        let Some(reader) = &mut self.rest else { return Poll::Ready(None) };
        Poll::Ready(match ready!(reader.poll_recv(context)) {
            Some(Part::Data(bytes)) => Some(Ok(Frame::data(bytes))),
            Some(Part::End(trailers)) => {
                self.rest = None;
                (!trailers.is_empty()).then(|| Ok(Frame::trailers(trailers)))
            }
            Some(Part::Head(..)) | None => Some(Err(CutShort)),
        })
    }

    fn is_end_stream(&self) -> bool {
        self.first.is_empty() && self.rest.is_none()
    }

    fn size_hint(&self) -> SizeHint {
        if self.rest.is_some() { SizeHint::new() } else { SizeHint::with_exact(self.first.len() as u64) }
    }
}

/// Writes `body` and its end to `writer`, unless the reader goes first. `check` hears the size of each piece.
pub async fn forward<B: Body<Data = Bytes>, E>(
    body: B,
    writer: &Writer,
    failed: impl Fn(B::Error) -> E,
    mut check: impl FnMut(usize) -> Result<(), E>,
) -> Result<(), E> {
    let mut body = std::pin::pin!(body);
    let trailers = loop {
        let frame = tokio::select! {
            biased;
            frame = std::future::poll_fn(|context| body.as_mut().poll_frame(context).map_err(&failed)) => frame,
            () = writer.closed() => return Ok(()),
        };
        match frame.transpose()?.map(Frame::into_data) {
            Some(Ok(bytes)) => {
                check(bytes.len())?;
                for part in Part::data(bytes) {
                    if writer.send(part).await.is_err() {
                        return Ok(());
                    }
                }
            }
            Some(Err(last)) => break last.into_trailers().unwrap_or_default(),
            None => break HeaderMap::new(),
        }
    };
    let _ = writer.send(Part::End(trailers)).await;
    Ok(())
}

/// Headers as a list of names and bytes.
mod headers {
    use serde::de::Error;
    use serde::ser::SerializeSeq;
    use serde::{Deserializer, Serializer};

    use super::*;

    struct Raw<'a>(&'a [u8]);

    impl Serialize for Raw<'_> {
        fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            serializer.serialize_bytes(self.0)
        }
    }

    pub fn serialize<S: Serializer>(headers: &HeaderMap, serializer: S) -> Result<S::Ok, S::Error> {
        let mut list = serializer.serialize_seq(Some(headers.len()))?;
        for (name, value) in headers {
            list.serialize_element(&(name.as_str(), Raw(value.as_bytes())))?;
        }
        list.end()
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<HeaderMap, D::Error> {
        let mut headers = HeaderMap::new();
        for (name, value) in Vec::<(&str, &[u8])>::deserialize(deserializer)? {
            let name = HeaderName::try_from(name).map_err(D::Error::custom)?;
            let value = HeaderValue::from_bytes(value).map_err(D::Error::custom)?;
            headers.try_append(name, value).map_err(D::Error::custom)?;
        }
        Ok(headers)
    }
}
