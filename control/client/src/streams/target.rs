//! The end at the target's host, which makes the requests.

use std::time::{Duration, Instant};

use async_nats::HeaderMap;
use bytes::Bytes;
use espalier_claims::StreamOffer;
use espalier_protocol::CallErrorKind::Unreachable;
use espalier_protocol::stream::{self, Part, Reader, Streams, Writer};
use espalier_protocol::{CallError, CallResult};

use super::{Batch, CONTINUE, PEER_TIMEOUT, PROOF, PULL, PUSH, WATCH};
use crate::{Connection, Envelopes, RequestError};

/// A call that is over sooner than this needs no watch.
const QUICK: Duration = Duration::from_millis(50);
/// How long a caller may take over one batch. HTTP servers give a client less.
const SLOW_READER: Duration = Duration::from_secs(90);

impl Envelopes {
    /// Runs the streamed call that `offer` came with, and gives the body of its reply.
    pub async fn serve_streams<F: Future<Output = CallResult>>(
        &self,
        connection: &Connection,
        offer: &StreamOffer,
        call: impl FnOnce(Streams) -> F,
    ) -> CallResult {
        let (response, reader) = stream::channel();
        let (writer, request) = offer.has_request.then(stream::channel).unzip();
        let peer = Peer { connection, subject: &offer.subject };
        let gone = tokio::sync::Notify::new();
        let respond = async {
            tokio::select! {
                biased;
                last = peer.push(reader) => last,
                () = gone.notified() => Ok(Vec::new()),
            }
        };
        let pull = async {
            if let Some(writer) = writer {
                peer.pull(self, writer).await;
            }
        };
        // The call is polled first, so that a quick one has written all before anything is sent.
        let work = async { tokio::join!(biased; call(Streams { request, response }), respond) };
        tokio::select! {
            biased;
            (result, last) = work => match (result, last?) {
                // A response that was whole before the failure stays whole.
                (Err(error), last) => {
                    if matches!(last.last(), Some(Part::End(_))) {
                        let _ = peer.send(&last).await;
                    }
                    Err(error)
                }
                (Ok(_), last) => Ok(Part::encode(&last)),
            },
            ((), never) = async { tokio::join!(pull, peer.watch(&gone)) } => match never {},
        }
    }
}

struct Peer<'a> {
    connection: &'a Connection,
    subject: &'a str,
}

impl Peer<'_> {
    /// Whether the caller still listens.
    async fn ask(&self, kind: &str, body: Bytes, patience: Duration) -> Result<bool, RequestError> {
        let subject = format!("{}.{kind}", self.subject);
        Ok(self.connection.request(subject, body, Instant::now() + patience).await? == CONTINUE)
    }

    async fn send(&self, parts: &[Part]) -> Result<bool, CallError> {
        let sent = self.ask(PUSH, Part::encode(parts), SLOW_READER).await;
        sent.map_err(|error| {
            Unreachable.because(format!("a response cannot reach its caller's host: {error}"))
        })
    }

    /// Sends all that `reader` gives but the last batch, which it returns.
    async fn push(&self, mut reader: Reader) -> Result<Vec<Part>, CallError> {
        let mut batch = Batch::new(self.connection);
        loop {
            if batch.parts.is_empty() {
                let Some(part) = reader.recv().await else { return Ok(Vec::new()) };
                batch.add(part);
            }
            batch.take_waiting(&mut reader);
            if reader.is_closed() && reader.is_empty() {
                return Ok(batch.parts);
            }
            let full = std::mem::replace(&mut batch, Batch::new(self.connection));
            tokio::select! {
                biased;
                listens = self.send(&full.parts) => if !listens? { return Ok(Vec::new()) },
                never = batch.fill(&mut reader) => never,
            }
        }
    }

    /// Any fault ends the body without its end, which its reader takes for what it is.
    async fn pull(&self, envelopes: &Envelopes, writer: Writer) -> Option<()> {
        for number in 0.. {
            let subject = format!("{}.{PULL}", self.subject);
            let never = crate::rpc::far_future();
            let reply =
                self.connection.exchange(subject, HeaderMap::new(), Bytes::new(), never).await.ok()?;
            let proof = reply.headers.as_ref()?.get(PROOF)?.as_str();
            envelopes.cluster.believes_piece(proof, self.subject, number, &reply.payload).then_some(())?;
            for part in Part::decode(&reply.payload).ok().filter(|parts| !parts.is_empty())? {
                let is_last = matches!(part, Part::End(_));
                writer.send(part).await.ok().filter(|()| !is_last)?;
            }
        }
        None
    }

    /// Tells `gone` when the caller is. It goes on after that, so that the caller's host waits for the outcome.
    async fn watch(&self, gone: &tokio::sync::Notify) -> std::convert::Infallible {
        tokio::time::sleep(QUICK).await;
        while self.ask(WATCH, Bytes::new(), PEER_TIMEOUT).await == Ok(true) {}
        gone.notify_one();
        loop {
            let _ = tokio::join!(
                self.ask(WATCH, CONTINUE.into(), PEER_TIMEOUT),
                tokio::time::sleep(super::KEEPALIVE_INTERVAL)
            );
        }
    }
}
