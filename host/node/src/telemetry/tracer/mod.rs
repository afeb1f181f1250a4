//! Spans, and their way to an OTLP collector. A thread of its own sends them, and drops what it cannot keep up with.

mod collector;
mod grpc;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use espalier_protocol::text::excerpt;
use espalier_protocol::{Call, CallError, HostSummary, Trace};
use opentelemetry::trace::{
    Span as _, SpanContext, SpanId, SpanKind, Status, TraceContextExt, TraceFlags, TraceId, TraceState,
    Tracer as _, TracerProvider,
};
use opentelemetry::{Context, KeyValue};
use opentelemetry_otlp::{Protocol, WithExportConfig, WithHttpConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::error::OTelSdkResult;
use opentelemetry_sdk::trace::{SdkTracer, SdkTracerProvider, SpanData, SpanExporter};

use self::collector::Collector;
use crate::Traces;

/// How long a host that stops waits for the collector.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub(crate) struct Tracer {
    provider: SdkTracerProvider,
    spans: SdkTracer,
    collector: Collector,
    is_failing: Arc<AtomicBool>,
}

impl Tracer {
    /// The standard variables decide on sampling, batches, headers and further attributes.
    pub fn new(traces: &Traces, host: &HostSummary) -> Result<Self, String> {
        let protocol =
            if traces.is_json && !traces.is_grpc { Protocol::HttpJson } else { Protocol::HttpBinary };
        let exporter = opentelemetry_otlp::SpanExporter::builder().with_http().with_protocol(protocol);
        let collector = Collector::new(traces)?;
        let exporter = exporter.with_http_client(collector.clone()).with_timeout(collector.timeout);
        let exporter = exporter.with_endpoint(&traces.url).build().map_err(|error| error.to_string())?;
        let attributes = [
            ("service.instance.id", &host.id),
            ("service.version", &host.version),
            ("espalier.lattice", &host.lattice),
            ("espalier.host.name", &host.friendly_name),
        ];
        let mut resource = Resource::builder()
            .with_attributes(attributes.map(|(name, value)| KeyValue::new(name, value.clone())));
        let given = Resource::builder().build().get(&"service.name".into());
        if given.is_none_or(|name| name.as_str().starts_with("unknown_service")) {
            resource = resource.with_service_name("espalier");
        }
        let is_failing = Arc::<AtomicBool>::default();
        let exporter = Reporting { exporter, collector: collector.clone(), is_failing: is_failing.clone() };
        let provider = SdkTracerProvider::builder()
            .with_resource(resource.build())
            .with_batch_exporter(exporter)
            .build();
        Ok(Self { spans: provider.tracer("espalier"), provider, collector, is_failing })
    }

    /// Why the collector did not take the latest spans, if it did not.
    pub fn failure(&self) -> Option<String> {
        self.is_failing.load(Relaxed).then(|| self.collector.advice())
    }

    /// Starts a span for `call`, which makes it the parent of what follows. `None` if it is not sampled.
    pub(super) fn begin(&self, call: &mut Call, kind: SpanKind) -> Option<Box<Span>> {
        let parent = call.trace.map_or_else(Context::new, |Trace { id, parent, is_sampled }| {
            let id = TraceId::from_bytes(id);
            let parent = SpanId::from_bytes(parent);
            let flags = TraceFlags::new(is_sampled.into());
            let state = call.trace_state.as_ref().and_then(|state| state.as_str().parse().ok());
            Context::new().with_remote_span_context(SpanContext::new(
                id,
                parent,
                flags,
                true,
                state.unwrap_or(TraceState::NONE),
            ))
        });
        let span = self.spans.span_builder("").with_kind(kind).start_with_context(&self.spans, &parent);
        let own = span.span_context();
        let id = own.trace_id().to_bytes();
        let parent = own.span_id().to_bytes();
        call.trace = Some(Trace { id, parent, is_sampled: own.is_sampled() });
        span.is_recording().then(|| Box::new(Span(span)))
    }

    /// Sends what is left.
    pub async fn stop(self) {
        let _ = tokio::task::spawn_blocking(move || self.provider.shutdown_with_timeout(FLUSH_TIMEOUT)).await;
    }
}

pub(super) struct Span(opentelemetry_sdk::trace::Span);

impl Span {
    /// It says who called what. It holds no payload.
    pub fn describe(&mut self, subject: &str, call: &Call) {
        let operation = excerpt(&call.operation, 128);
        self.0.update_name(format!("{} {operation}", excerpt(subject, 128)));
        self.0.set_attributes([
            KeyValue::new("rpc.system", "wasmbus"),
            KeyValue::new("rpc.method", operation),
            KeyValue::new("espalier.origin", call.origin.public_key.clone()),
            KeyValue::new("espalier.target", call.target.public_key.clone()),
        ]);
    }

    pub fn end(mut self, is_remote: bool, error: Option<&CallError>) {
        self.0.set_attribute(KeyValue::new("espalier.remote", is_remote));
        if let Some(error) = error {
            self.0.set_attribute(KeyValue::new("error.type", error.kind.name()));
            self.0.set_status(Status::error(error.kind.name()));
        }
    }
}

/// Logs when the collector is lost, and when it is back.
#[derive(Debug)]
struct Reporting {
    exporter: opentelemetry_otlp::SpanExporter,
    collector: Collector,
    is_failing: Arc<AtomicBool>,
}

impl SpanExporter for Reporting {
    async fn export(&self, batch: Vec<SpanData>) -> OTelSdkResult {
        let outcome = self.exporter.export(batch).await;
        match (self.is_failing.swap(outcome.is_err(), Relaxed), &outcome) {
            (false, Err(_)) => tracing::warn!(
                "dropping spans, as the collector does not take them: {}",
                self.collector.advice()
            ),
            (true, Ok(())) => tracing::info!("the collector takes spans again"),
            _ => {}
        }
        outcome
    }

    fn set_resource(&mut self, resource: &Resource) {
        self.exporter.set_resource(resource);
    }
}
