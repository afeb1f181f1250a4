//! The flags and variables of metrics and traces.

use std::net::SocketAddr;

use anyhow::{Context, Result, bail};
use clap::Args;
use espalier_node::{Config, Traces};
use url::Url;

use crate::args::variable;

const PATH: &str = "/v1/traces";
/// The first is the default.
const PROTOCOLS: [&str; 3] = ["http/protobuf", "http/json", "grpc"];

#[derive(Args)]
#[command(next_help_heading = "Metrics and traces")]
pub struct TelemetryArgs {
    /// Serve /metrics for Prometheus, /livez and /readyz here, such as 127.0.0.1:9464
    #[arg(long, env = "WASMCLOUD_METRICS_ADDRESS", value_name = "ADDR")]
    metrics_address: Option<SocketAddr>,
    /// otlp or none [default: otlp if there is an endpoint]
    #[arg(long, env = "OTEL_TRACES_EXPORTER", value_name = "EXPORTER")]
    otel_traces_exporter: Option<String>,
    /// A collector that takes OTLP, over gRPC if OTEL_EXPORTER_OTLP_PROTOCOL is grpc [default: http://localhost:4318, or 4317 for gRPC]
    #[arg(long, env = "OTEL_EXPORTER_OTLP_ENDPOINT", hide_env_values = true, value_name = "URL")]
    otel_exporter_otlp_endpoint: Option<String>,
}

impl TelemetryArgs {
    pub fn apply(&self, config: &mut Config) -> Result<()> {
        config.metrics_address = self.metrics_address;
        config.traces = self.traces(variable)?;
        Ok(())
    }

    /// `variable` gives the first of some environment variables that is set.
    fn traces(&self, variable: impl Fn(&[&str]) -> Option<String>) -> Result<Option<Traces>> {
        let is_true =
            |names: &[&str]| variable(names).is_some_and(|value| value.trim().eq_ignore_ascii_case("true"));
        let base = self.otel_exporter_otlp_endpoint.clone().filter(|url| !url.is_empty());
        // As the standard has it, this wins over the general variable. It does not win over the flag.
        let whole = variable(&["OTEL_EXPORTER_OTLP_TRACES_ENDPOINT"])
            .filter(|_| base == variable(&["OTEL_EXPORTER_OTLP_ENDPOINT"]));
        let is_wanted = self.wants_otlp(&variable)?.unwrap_or(base.is_some() || whole.is_some());
        if !is_wanted || is_true(&["OTEL_SDK_DISABLED"]) {
            return Ok(None);
        }
        let protocol = protocol(&variable);
        let is_grpc = protocol == "grpc";
        let default = if is_grpc { "http://localhost:4317" } else { "http://localhost:4318" };
        let mut endpoint = whole.as_deref().or(base.as_deref()).unwrap_or(default).trim().to_owned();
        if is_grpc && (endpoint.starts_with("dns:///") || !endpoint.contains("://")) {
            let is_insecure = is_true(&["OTEL_EXPORTER_OTLP_TRACES_INSECURE", "OTEL_EXPORTER_OTLP_INSECURE"]);
            let scheme = if is_insecure { "http" } else { "https" };
            endpoint = format!("{scheme}://{}", endpoint.trim_start_matches("dns:///"));
        }
        let mut url = Url::parse(&endpoint)
            .ok()
            .filter(|url| matches!(url.scheme(), "http" | "https"))
            .with_context(|| format!("the OTLP endpoint is not an HTTP URL; give one such as {default}"))?;
        // Classic hosts were given the whole URL.
        if !is_grpc && whole.is_none() && !url.path().ends_with(PATH) {
            url.set_path(&format!("{}{PATH}", url.path().trim_end_matches('/')));
        }
        let mut traces = Traces::new(url.into());
        traces.is_json = protocol == "http/json";
        traces.is_grpc = is_grpc;
        Ok(Some(traces))
    }

    /// `None` if nothing says. The variable is often set for every program on a machine, so the standard has an
    /// exporter in it that is not known ignored. In the flag, that is a mistake.
    fn wants_otlp(&self, variable: impl Fn(&[&str]) -> Option<String>) -> Result<Option<bool>> {
        let list = self.otel_traces_exporter.as_deref().unwrap_or_default().to_lowercase();
        let mut is_wanted = None;
        for name in list.split(',').map(str::trim) {
            match name {
                "" => {}
                "otlp" => is_wanted = Some(true),
                "none" => is_wanted = is_wanted.or(Some(false)),
                _ if self.otel_traces_exporter == variable(&["OTEL_TRACES_EXPORTER"]) => {
                    tracing::warn!("ignoring {name:?} in OTEL_TRACES_EXPORTER; use otlp or none");
                }
                _ => bail!("--otel-traces-exporter is {name:?}; use otlp or none"),
            }
        }
        Ok(is_wanted)
    }
}

/// The first protocol that a variable names and that is known.
fn protocol(variable: impl Fn(&[&str]) -> Option<String>) -> &'static str {
    for name in ["OTEL_EXPORTER_OTLP_TRACES_PROTOCOL", "OTEL_EXPORTER_OTLP_PROTOCOL"] {
        let Some(value) = variable(&[name]) else { continue };
        match PROTOCOLS.into_iter().find(|known| known.eq_ignore_ascii_case(value.trim())) {
            Some(known) => return known,
            None => tracing::warn!("ignoring {name}, which is {value:?}; use {}", PROTOCOLS.join(" or ")),
        }
    }
    PROTOCOLS[0]
}

#[test]
fn the_standard_variables_choose_the_collector() {
    let url = |exporter: Option<&str>, endpoint: Option<&str>, set: &[(&str, &str)]| {
        let flags = TelemetryArgs {
            metrics_address: None,
            otel_traces_exporter: exporter.map(str::to_owned),
            otel_exporter_otlp_endpoint: endpoint.map(str::to_owned),
        };
        let variable = |names: &[&str]| {
            set.iter().find(|(name, _)| names.contains(name)).map(|(_, value)| value.to_string())
        };
        flags
            .traces(variable)
            .map_or_else(|error| error.to_string(), |traces| traces.map(|to| to.url).unwrap_or_default())
    };
    let whole = [("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT", "http://b/in")];
    assert_eq!(url(None, None, &[]), "");
    assert_eq!(url(Some("otlp"), None, &[]), "http://localhost:4318/v1/traces");
    assert_eq!(url(None, Some("http://a/x/"), &[]), "http://a/x/v1/traces");
    assert_eq!(url(None, Some("http://a/v1/traces"), &whole), "http://a/v1/traces");
    assert_eq!(url(None, None, &whole), "http://b/in");
    assert_eq!(url(Some("none"), None, &whole), "");
    assert_eq!(url(Some("otlp"), None, &[("OTEL_SDK_DISABLED", "TRUE")]), "");
    assert!(url(None, Some("a:4318"), &[]).contains("not an HTTP URL"));
    assert!(url(Some("jaeger"), None, &[]).contains("use otlp or none"));
    let listed = [("OTEL_TRACES_EXPORTER", "console, OTLP"), ("OTEL_EXPORTER_OTLP_PROTOCOL", "thrift")];
    assert_eq!(url(Some("console, OTLP"), None, &listed), "http://localhost:4318/v1/traces");

    let grpc = ("OTEL_EXPORTER_OTLP_PROTOCOL", "gRPC");
    let insecure = ("OTEL_EXPORTER_OTLP_INSECURE", "True");
    assert_eq!(url(Some("otlp"), None, &[grpc]), "http://localhost:4317/");
    assert_eq!(url(None, Some("a:4317"), &[grpc]), "https://a:4317/");
    assert_eq!(url(None, Some("dns:///a:4317"), &[grpc, insecure]), "http://a:4317/");
    assert_eq!(url(None, Some("https://a:4317"), &[grpc, insecure]), "https://a:4317/");
}
