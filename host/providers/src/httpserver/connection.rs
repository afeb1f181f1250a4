//! Taking connections, speaking HTTP/1.1 or HTTP/2 on them, and not letting any be held for ever.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpSocket};
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::port::Sites;
use super::socket::Socket;
use super::streamed::Client;

const MAX_CONNECTIONS: usize = 10_000;
/// How long a client may take over a handshake or a request's headers, and how often a connection
/// is checked for being idle.
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a client may leave its response waiting.
const WRITE_TIMEOUT: Duration = Duration::from_secs(60);
/// How long a slow client may go on reading the last response of an idle connection.
const LINGER: Duration = Duration::from_secs(600);
const BUSY: &[u8] = b"HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\ncontent-length: 21\r\n\r\ntoo many connections\n";

/// The socket, and the address that it was given.
pub(super) fn listen(address: SocketAddr) -> io::Result<(TcpListener, SocketAddr)> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    // Connections inherit this. It ends those whose client has stopped taking its response.
    #[cfg(target_os = "linux")]
    socket2::SockRef::from(&socket).set_tcp_user_timeout(Some(WRITE_TIMEOUT))?;
    socket.bind(address)?;
    let bound = socket.local_addr()?;
    Ok((socket.listen(4096)?, bound))
}

pub(super) async fn accept(
    socket: TcpListener,
    tls: Option<TlsAcceptor>,
    sites: Arc<Sites>,
    closing: CancellationToken,
    connections: TaskTracker,
) {
    while let Some(accepted) = closing.run_until_cancelled(socket.accept()).await {
        match accepted {
            Ok((stream, _)) if connections.len() >= MAX_CONNECTIONS => {
                let refusal = if tls.is_some() { &[] } else { BUSY };
                let _ = stream.into_std().and_then(|mut stream| io::Write::write(&mut stream, refusal));
            }
            Ok((stream, _)) => {
                let _ = stream.set_nodelay(true);
                let (socket, sites, closing) = (Socket::new(stream), sites.clone(), closing.child_token());
                match tls.clone() {
                    Some(tls) => connections.spawn(async move {
                        if let Some(Ok(Ok(stream))) = closing
                            .run_until_cancelled(timeout(IDLE_TIMEOUT, tls.accept(socket.clone())))
                            .await
                        {
                            serve(stream, socket, sites, closing).await;
                        }
                    }),
                    None => connections.spawn(serve(socket.clone(), socket, sites, closing)),
                };
            }
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                // Usually the process is out of file descriptors, and trying again at once would spin.
                tracing::warn!("cannot accept an HTTP connection: {error}");
                closing.run_until_cancelled(tokio::time::sleep(Duration::from_millis(250))).await;
            }
        }
    }
}

/// An error here is the client's: hyper has answered it, or it has gone.
async fn serve(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    socket: Socket,
    sites: Arc<Sites>,
    closing: CancellationToken,
) {
    // Each request in flight holds a clone, and sets it when it ends.
    let was_used = Arc::new(AtomicBool::new(false));
    let service = service_fn(|request| {
        let (sites, was_used) = (sites.clone(), was_used.clone());
        let client = Client { socket: socket.clone(), busy: was_used.clone() };
        async move {
            let response = sites.respond(request, client).await;
            was_used.store(true, Relaxed);
            Ok::<_, Infallible>(response)
        }
    });
    let mut builder = auto::Builder::new(TokioExecutor::new());
    builder.http1().timer(TokioTimer::new()).header_read_timeout(IDLE_TIMEOUT).half_close(true);
    builder.http2().timer(TokioTimer::new()).keep_alive_interval(IDLE_TIMEOUT).max_concurrent_streams(256);
    let mut connection = pin!(builder.serve_connection(TokioIo::new(stream), service));
    let idle = async {
        tokio::time::sleep(IDLE_TIMEOUT).await;
        while was_used.swap(false, Relaxed) || Arc::strong_count(&was_used) > 1 {
            tokio::time::sleep(IDLE_TIMEOUT).await;
        }
    };
    tokio::select! {
        biased;
        _ = connection.as_mut() => return,
        _ = closing.run_until_cancelled(idle) => connection.as_mut().graceful_shutdown(),
    }
    let closed_long_ago = async {
        closing.cancelled().await;
        tokio::time::sleep(WRITE_TIMEOUT).await;
    };
    tokio::select! {
        _ = timeout(LINGER, connection) => {}
        () = closed_long_ago => {}
    }
}
