//! What a host can tell of its calls: counts, spans, and copies for a watcher.
//!
//! Counting is always on. A call pays for spans only if they are exported, and for copies only while someone watches.

mod endpoint;
mod meter;
mod prometheus;
mod spies;
mod tracer;
mod traffic;

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use espalier_protocol::CallErrorKind::TimedOut;
use espalier_protocol::{Call, CallError, CallResult, Entity, Trace};
use opentelemetry::trace::SpanKind;

pub(crate) use self::endpoint::Endpoint;
pub(crate) use self::meter::{Meter, WaitMeter};
use self::spies::{Capture, Spies};
use self::tracer::Span;
pub(crate) use self::tracer::Tracer;
use self::traffic::{Edge, Traffic};
use crate::lattice::Lattice;

pub(crate) struct Telemetry {
    pub lattice: Arc<Lattice>,
    pub tracer: Option<Tracer>,
    pub traffic: Traffic,
    pub spies: Spies,
}

impl Telemetry {
    pub fn new(lattice: Arc<Lattice>, tracer: Option<Tracer>) -> Self {
        Self {
            tracer,
            traffic: Traffic::new(lattice.limits.clone()),
            spies: Spies::new(lattice.limits.clone()),
            lattice,
        }
    }

    /// Follows `call` from its origin on this host. It has a span here only if it comes from a provider.
    pub fn sending(&self, call: &mut Call) -> CallSpan<'_> {
        let span = if call.origin.is_actor() {
            None
        } else {
            self.span(call, SpanKind::Server, |call| &call.origin)
        };
        // A call from an actor to itself is seen once, when it is served.
        let capture = self.spies.begin(&call.origin, call).filter(|_| call.origin != call.target);
        // A guest can name any key.
        let is_real = || {
            let Call { origin, target, .. } = &*call;
            !origin.is_actor()
                || !target.is_actor()
                || self.lattice.snapshot().claims(&target.public_key).is_some()
        };
        let count = Count::Edge(self.traffic.edge(&call.origin, &call.target, &is_real));
        let began = capture.as_ref().map(|_| Instant::now());
        CallSpan { telemetry: self, count, began, deadline: call.deadline, is_remote: false, span, capture }
    }

    /// Follows `call` through its target on this host.
    pub fn serving<'a>(&'a self, call: &mut Call, meter: &'a Meter, is_remote: bool) -> CallSpan<'a> {
        let kind = if is_remote { SpanKind::Server } else { SpanKind::Internal };
        let span = self.span(call, kind, |call| &call.target);
        let capture = self.spies.begin(&call.target, call);
        let began = Some(Instant::now());
        CallSpan {
            telemetry: self,
            count: Count::Meter(meter),
            began,
            deadline: call.deadline,
            is_remote,
            span,
            capture,
        }
    }

    /// Follows `call` over NATS and back.
    pub fn crossing(&self, call: &mut Call) -> CallSpan<'_> {
        let span = self.span(call, SpanKind::Client, |call| &call.target);
        let deadline = call.deadline;
        CallSpan {
            telemetry: self,
            count: Count::None,
            began: None,
            deadline,
            is_remote: true,
            span,
            capture: None,
        }
    }

    /// Counts a call of `origin` that found no target.
    pub fn unroutable(&self, origin: &Arc<Entity>, error: &CallError) {
        self.traffic.unroutable(origin).add(false, Some(error));
    }

    /// `subject` picks the end of the call that the span is named after.
    fn span(&self, call: &mut Call, kind: SpanKind, subject: fn(&Call) -> &Entity) -> Option<Box<Span>> {
        let mut span = self.tracer.as_ref()?.begin(call, kind)?;
        let snapshot = self.lattice.snapshot();
        let subject = subject(call);
        let name = match subject.is_actor() {
            true => snapshot.claims(&subject.public_key).map_or("", |claims| &claims.name),
            false => &subject.contract_id,
        };
        span.describe(if name.is_empty() { &subject.public_key } else { name }, call);
        Some(span)
    }
}

/// What gives the lines that are logged within it the id of `trace`, at any log level.
pub(crate) fn log_context(trace: Option<Trace>) -> tracing::Span {
    trace.map_or(
        tracing::Span::none(),
        |trace| tracing::error_span!(parent: None, "call", trace_id = trace.id_text()),
    )
}

enum Count<'a> {
    Edge(Arc<Edge>),
    Meter(&'a Meter),
    None,
}

/// Records one stretch of a call when that ends, even if its caller gives it up.
pub(crate) struct CallSpan<'a> {
    telemetry: &'a Telemetry,
    count: Count<'a>,
    /// Only if something needs the time.
    began: Option<Instant>,
    deadline: Instant,
    pub is_remote: bool,
    span: Option<Box<Span>>,
    capture: Option<Box<Capture>>,
}

impl CallSpan<'_> {
    /// Another host has served the call in this one's place, and has counted it and shown it to its own watchers.
    pub fn passed_on(&mut self) {
        self.count = Count::None;
        self.capture = None;
    }

    pub fn end(mut self, result: CallResult) -> CallResult {
        self.record(result.as_ref());
        result
    }

    fn record(&mut self, outcome: Result<&Bytes, &CallError>) {
        let time = self.began.map(|began| began.elapsed()).unwrap_or_default();
        match std::mem::replace(&mut self.count, Count::None) {
            Count::Edge(edge) => edge.add(self.is_remote, outcome.err()),
            Count::Meter(meter) => meter.add(time, self.is_remote, outcome.err()),
            Count::None => {}
        }
        if let Some(span) = self.span.take() {
            span.end(self.is_remote, outcome.err());
        }
        if let Some(capture) = self.capture.take() {
            self.telemetry.spies.end(*capture, time, self.is_remote, outcome);
        }
    }
}

impl Drop for CallSpan<'_> {
    fn drop(&mut self) {
        if matches!(self.count, Count::None) && self.span.is_none() {
            return;
        }
        // Before the deadline, it is the caller's own choice not to wait.
        let late = (Instant::now() >= self.deadline).then(|| TimedOut.because("its caller's time ran out"));
        self.record(late.as_ref().map_or(Ok(&Bytes::new()), Err));
    }
}
