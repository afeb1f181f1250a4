//! The flags and variables of metrics and traces.

use std::net::SocketAddr;

use anyhow::{Context, Result, bail};
use clap::Args;
use espalier_node::{Config, Traces};
use url::Url;

use crate::args::variable;

const PATH: &str = "/v1/traces";

#[derive(Args)]
#[command(next_help_heading = "Metrics and traces")]
pub struct TelemetryArgs {
    /// Serve /metrics for Prometheus, /livez and /readyz here, such as 127.0.0.1:9464
    #[arg(long, env = "WASMCLOUD_METRICS_ADDRESS", value_name = "ADDR")]
    metrics_address: Option<SocketAddr>,
    /// otlp or none [default: otlp if there is an endpoint]
    #[arg(long, env = "OTEL_TRACES_EXPORTER", value_name = "EXPORTER")]
    otel_traces_exporter: Option<String>,
    /// A collector that takes OTLP over HTTP [default: http://localhost:4318]
    #[arg(long, env = "OTEL_EXPORTER_OTLP_ENDPOINT", hide_env_values = true, value_name = "URL")]
    otel_exporter_otlp_endpoint: Option<String>,
}

impl TelemetryArgs {
    pub fn apply(&self, config: &mut Config) -> Result<()> {
        (config.metrics_address, config.traces) = (self.metrics_address, self.traces(variable)?);
        Ok(())
    }

    /// `variable` gives the first of some environment variables that is set.
    fn traces(&self, variable: impl Fn(&[&str]) -> Option<String>) -> Result<Option<Traces>> {
        let base = self.otel_exporter_otlp_endpoint.clone().filter(|url| !url.is_empty());
        // As the standard has it, this wins over the general variable. It does not win over the flag.
        let whole = variable(&["OTEL_EXPORTER_OTLP_TRACES_ENDPOINT"])
            .filter(|_| base == variable(&["OTEL_EXPORTER_OTLP_ENDPOINT"]));
        let is_wanted = match self.otel_traces_exporter.as_deref().unwrap_or_default().to_lowercase().trim() {
            "" => base.is_some() || whole.is_some(),
            "otlp" => true,
            "none" => false,
            other => bail!("--otel-traces-exporter is {other:?}; use otlp or none"),
        };
        if !is_wanted
            || variable(&["OTEL_SDK_DISABLED"]).is_some_and(|value| value.eq_ignore_ascii_case("true"))
        {
            return Ok(None);
        }
        let url = Url::parse(whole.as_deref().or(base.as_deref()).unwrap_or("http://localhost:4318")).ok();
        let mut url = url
            .filter(|url| matches!(url.scheme(), "http" | "https"))
            .context("the OTLP endpoint is not an HTTP URL; give one such as http://localhost:4318")?;
        // Classic hosts were given the whole URL.
        if whole.is_none() && !url.path().ends_with(PATH) {
            url.set_path(&format!("{}{PATH}", url.path().trim_end_matches('/')));
        }
        let mut traces = Traces::new(url.into());
        traces.is_json = match variable(&[
            "OTEL_EXPORTER_OTLP_TRACES_PROTOCOL",
            "OTEL_EXPORTER_OTLP_PROTOCOL",
        ])
        .as_deref()
        {
            None | Some("http/protobuf") => false,
            Some("http/json") => true,
            Some(other) => bail!(
                "OTEL_EXPORTER_OTLP_PROTOCOL is {other:?}; use http/protobuf or http/json, with the collector's HTTP port, usually 4318"
            ),
        };
        Ok(Some(traces))
    }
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
    assert!(
        url(Some("otlp"), None, &[("OTEL_EXPORTER_OTLP_PROTOCOL", "grpc")]).contains("use http/protobuf")
    );
}
