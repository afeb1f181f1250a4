//! Taking connections, speaking HTTP/1.1 or HTTP/2 on them, and not letting any be held for ever.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use espalier_protocol::limits::Limits;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::port::Sites;
use super::socket::Socket;
use super::streamed::Client;
use crate::pools::{Share, Shortage};

/// How long a slow client may go on reading the last response of an idle connection.
const LINGER: Duration = Duration::from_secs(600);
/// As many headers as hyper has room for without asking for memory.
const USUAL_HEADERS: usize = 100;

/// The socket, and the address that it was given.
pub(super) fn listen(address: SocketAddr, limits: &Limits) -> io::Result<(TcpListener, SocketAddr)> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    // Connections inherit this. It ends those whose client has stopped taking its response.
    #[cfg(target_os = "linux")]
    socket2::SockRef::from(&socket).set_tcp_user_timeout(Some(limits.slow_client.time()))?;
    socket.bind(address)?;
    let bound = socket.local_addr()?;
    Ok((socket.listen(4096)?, bound))
}

pub(super) async fn accept(
    socket: TcpListener,
    tls: Option<TlsAcceptor>,
    sites: Arc<Sites>,
    unclaimed: Arc<Share>,
    limits: Arc<Limits>,
    closing: CancellationToken,
    connections: TaskTracker,
) {
    while let Some(accepted) = closing.run_until_cancelled(socket.accept()).await {
        match accepted {
            Ok((stream, _)) => {
                let permit = match unclaimed.take(1) {
                    Ok(permit) => permit,
                    Err(shortage) => {
                        let _ = refuse(stream, tls.is_some(), &shortage);
                        continue;
                    }
                };
                let _ = stream.set_nodelay(true);
                let sites = sites.clone();
                let closing = closing.child_token();
                let limits = limits.clone();
                let socket = Socket::new(stream, permit, closing.clone());
                match tls.clone() {
                    Some(tls) => connections.spawn(async move {
                        let handshake = timeout(limits.idle.time(), tls.accept(socket.clone()));
                        if let Some(Ok(Ok(stream))) = closing.run_until_cancelled(handshake).await {
                            serve(stream, socket, sites, limits, closing).await;
                        }
                    }),
                    None => connections.spawn(serve(socket.clone(), socket, sites, limits, closing)),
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

fn refuse(stream: TcpStream, has_tls: bool, shortage: &Shortage) -> io::Result<()> {
    let mut stream = stream.into_std()?;
    if !has_tls {
        // Closing on an unread request would reset the connection, and the client might lose the reason.
        let _ = io::Read::read(&mut stream, &mut [0; 4096]);
        let reason = format!("the host is overloaded: connections would pass {shortage}; try again\n");
        let head = format!(
            "HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\ncontent-length: {}",
            reason.len()
        );
        io::Write::write_all(&mut stream, format!("{head}\r\n\r\n{reason}").as_bytes())?;
    }
    Ok(())
}

/// An error here is the client's: hyper has answered it, or it has gone.
async fn serve(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    socket: Socket,
    sites: Arc<Sites>,
    limits: Arc<Limits>,
    closing: CancellationToken,
) {
    // Each request in flight holds a clone, and sets it when it ends.
    let was_used = Arc::new(AtomicBool::new(false));
    let service = service_fn(|request| {
        let sites = sites.clone();
        let was_used = was_used.clone();
        let client = Client { socket: socket.clone(), busy: was_used.clone() };
        async move {
            let response = sites.respond(request, client).await;
            was_used.store(true, Relaxed);
            Ok::<_, Infallible>(response)
        }
    });
    let mut builder = auto::Builder::new(TokioExecutor::new());
    builder
        .http1()
        .timer(TokioTimer::new())
        .header_read_timeout(limits.idle.time())
        .half_close(true)
        .max_buf_size(limits.request_head.get());
    if limits.request_headers.get() != USUAL_HEADERS {
        builder.http1().max_headers(limits.request_headers.get());
    }
    builder
        .http2()
        .timer(TokioTimer::new())
        .keep_alive_interval(limits.idle.time())
        .max_concurrent_streams(limits.streams.get() as u32)
        .max_header_list_size(limits.request_head.get() as u32);
    let mut connection = pin!(builder.serve_connection(TokioIo::new(stream), service));
    let idle = async {
        tokio::time::sleep(limits.idle.time()).await;
        while was_used.swap(false, Relaxed) || Arc::strong_count(&was_used) > 1 {
            tokio::time::sleep(limits.idle.time()).await;
        }
    };
    tokio::select! {
        biased;
        _ = connection.as_mut() => return,
        _ = closing.run_until_cancelled(idle) => connection.as_mut().graceful_shutdown(),
    }
    let closed_long_ago = async {
        closing.cancelled().await;
        tokio::time::sleep(limits.slow_client.time()).await;
    };
    tokio::select! {
        _ = timeout(LINGER, connection) => {}
        () = closed_long_ago => {}
    }
}
