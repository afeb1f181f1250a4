//! OTLP over gRPC, and the standard variables that come with it.

use std::convert::Infallible;
use std::io::Read;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::{HeaderMap, Request, Response};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::net::TcpListener;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::crypto::aws_lc_rs::default_provider;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::{RootCertStore, ServerConfig};
use tokio_util::either::Either;

use super::{TRACE, spans, traced};
use crate::support::*;

#[derive(Default)]
struct Collector {
    /// The gRPC codes of the next answers, last first. Further answers succeed.
    refusals: Mutex<Vec<u8>>,
    taken: Mutex<Vec<Request<Bytes>>>,
}

impl Collector {
    async fn listen(self: Arc<Self>, tls: Option<TlsAcceptor>) -> String {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap().to_string();
        tokio::spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                let socket = match &tls {
                    Some(tls) => Either::Left(tls.accept(socket).await.unwrap()),
                    None => Either::Right(socket),
                };
                let collector = self.clone();
                let service = hyper::service::service_fn(move |request: Request<Incoming>| {
                    let collector = collector.clone();
                    async move {
                        let trailers =
                            std::future::ready(Some(Ok::<_, Infallible>(collector.take(request).await)));
                        Ok::<_, Infallible>(Response::new(
                            Full::new(Bytes::from_static(&[0; 5])).with_trailers(trailers),
                        ))
                    }
                });
                let server = hyper::server::conn::http2::Builder::new(TokioExecutor::new());
                tokio::spawn(server.serve_connection(TokioIo::new(socket), service));
            }
        });
        address
    }

    /// Gives the trailers of the answer.
    async fn take(&self, request: Request<Incoming>) -> HeaderMap {
        let (head, body) = request.into_parts();
        let body = body.collect().await.unwrap().to_bytes();
        let code = self.refusals.lock().unwrap().pop().unwrap_or(0);
        if code == 0 {
            self.taken.lock().unwrap().push(Request::from_parts(head, body));
        }
        HeaderMap::from_iter([("grpc-status".parse().unwrap(), u16::from(code).into())])
    }

    /// Waits for an export, checks that it is a gRPC call, and gives its headers and its message.
    async fn export(&self) -> (HeaderMap, Vec<u8>) {
        let (head, body) =
            eventually("an export", async || self.taken.lock().unwrap().pop()).await.into_parts();
        assert_eq!(head.uri.path(), "/opentelemetry.proto.collector.trace.v1.TraceService/Export");
        assert_eq!([&head.headers["content-type"], &head.headers["te"]], ["application/grpc", "trailers"]);
        assert_eq!(body[0] == 1, head.headers.contains_key("grpc-encoding"));
        assert_eq!(body[1..5], (body.len() as u32 - 5).to_be_bytes());
        (head.headers, body[5..].to_vec())
    }
}

/// A host with `variables`, that has served one traced request.
async fn traced_host(lattice: &Lattice, variables: &[(&str, &str)]) -> Host {
    let mut command = lattice.wash("host --allow-file-load --call-timeout-ms 60000");
    command.env("OTEL_BSP_SCHEDULE_DELAY", "10").envs(variables.iter().copied());
    let host = Host::start(command).await;
    let url = lattice.serve(&host, &lattice.run(&host, "probe", "probe", "-q").await.key).await;
    assert_eq!(traced(http_client().get(format!("{url}/say/x")), "01").await, 200);
    host
}

#[tokio::test]
async fn spans_reach_a_grpc_collector_that_was_unavailable_at_first() {
    let collector = Arc::new(Collector { refusals: vec![14].into(), ..Collector::default() });
    let lattice = Lattice::start().await;
    let address = collector.clone().listen(None).await;
    let variables = [
        ("OTEL_EXPORTER_OTLP_PROTOCOL", "grpc"),
        ("OTEL_EXPORTER_OTLP_ENDPOINT", &address),
        ("OTEL_EXPORTER_OTLP_INSECURE", "true"),
        ("OTEL_EXPORTER_OTLP_HEADERS", "x-key=a%20b"),
        ("OTEL_EXPORTER_OTLP_TIMEOUT", "0"),
        ("OTEL_TRACES_EXPORTER", "otlp,console"),
    ];
    let host = traced_host(&lattice, &variables).await;
    let (headers, message) = collector.export().await;
    assert_eq!(headers["x-key"], "a b");
    assert_eq!(spans(&message)[0].trace, TRACE);
    assert_has(host.process.log(), &["ignoring \"console\""]);
    assert!(!host.process.log().contains("dropping spans"));
}

#[tokio::test]
async fn grpc_is_compressed_and_spoken_over_mutual_tls() {
    let [server, client] = ["127.0.0.1", "client"].map(Certificate::new);
    let mut trusted = RootCertStore::empty();
    trusted.add(CertificateDer::from_pem_file(&client.file).unwrap()).unwrap();
    let provider = Arc::new(default_provider());
    let verifier = WebPkiClientVerifier::builder_with_provider(trusted.into(), provider.clone());
    let mut tls = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_client_cert_verifier(verifier.build().unwrap())
        .with_single_cert(
            vec![CertificateDer::from_pem_file(&server.file).unwrap()],
            PrivateKeyDer::from_pem_file(&server.key_file).unwrap(),
        )
        .unwrap();
    tls.alpn_protocols = vec![b"h2".to_vec()];
    let collector = Arc::<Collector>::default();
    let lattice = Lattice::start().await;
    let address = collector.clone().listen(Some(Arc::new(tls).into())).await;
    let variables = [
        ("OTEL_EXPORTER_OTLP_TRACES_PROTOCOL", "grpc"),
        ("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT", &address),
        ("OTEL_EXPORTER_OTLP_COMPRESSION", "gzip"),
        ("OTEL_EXPORTER_OTLP_CERTIFICATE", &server.file),
        ("OTEL_EXPORTER_OTLP_CLIENT_CERTIFICATE", &client.file),
        ("OTEL_EXPORTER_OTLP_CLIENT_KEY", &client.key_file),
    ];
    let mut keyless = lattice.wash("host");
    keyless.envs(variables[..5].iter().copied());
    assert_has(
        String::from_utf8(User::output(keyless).await.stderr).unwrap(),
        &["OTEL_EXPORTER_OTLP_CLIENT_KEY"],
    );

    let _host = traced_host(&lattice, &variables).await;
    let mut message = Vec::new();
    flate2::read::GzDecoder::new(&collector.export().await.1[..]).read_to_end(&mut message).unwrap();
    assert_eq!(spans(&message)[0].trace, TRACE);
}

#[tokio::test]
async fn a_refusal_or_the_wrong_protocol_is_logged_with_its_cause() {
    let collector = Arc::new(Collector { refusals: vec![16].into(), ..Collector::default() });
    let endpoint = format!("http://{}", collector.listen(None).await);
    for (protocol, cause) in [("grpc", "gRPC status 16"), ("", "set OTEL_EXPORTER_OTLP_PROTOCOL")] {
        let lattice = Lattice::start().await;
        let variables =
            [("OTEL_EXPORTER_OTLP_PROTOCOL", protocol), ("OTEL_EXPORTER_OTLP_ENDPOINT", &endpoint)];
        let host = traced_host(&lattice, &variables).await;
        assert_has(host.process.prints("dropping spans").await, &[cause]);
        assert_has(lattice.doctor().await.1, &["warning: hosts: ", "spans are dropped", cause]);
    }
}
