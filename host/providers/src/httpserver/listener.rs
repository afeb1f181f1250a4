//! One port, and the connections to it.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use espalier_protocol::{Call, CallErrorKind, CallResult};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::exchange;
use crate::{Binding, LinkError, LinkedActor};

const MAX_CONNECTIONS: usize = 10_000;
/// How long a connection may be idle, or take to send a request's headers.
const HEADER_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a client may leave its response waiting.
const WRITE_TIMEOUT: Duration = Duration::from_secs(60);
const BUSY: &[u8] = b"HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\ncontent-length: 21\r\n\r\ntoo many connections\n";

pub(super) struct Listener {
    address: SocketAddr,
    closing: CancellationToken,
    acceptor: TaskTracker,
    connections: TaskTracker,
}

impl Listener {
    pub fn start(address: SocketAddr, actor: Arc<dyn LinkedActor>) -> Result<Self, LinkError> {
        let (socket, address) = listen(address).map_err(|error| {
            let cause = match error.kind() {
                io::ErrorKind::AddrInUse => {
                    "the port is in use; free it, or put the link with another".to_owned()
                }
                _ => error.to_string(),
            };
            LinkError::Unavailable(format!("cannot listen on {address}: {cause}"))
        })?;
        let (closing, acceptor, connections) =
            (CancellationToken::new(), TaskTracker::new(), TaskTracker::new());
        acceptor.spawn(accept(socket, actor, closing.clone(), connections.clone()));
        acceptor.close();
        Ok(Self { address, closing, acceptor, connections })
    }
}

#[async_trait::async_trait]
impl Binding for Listener {
    fn describe(&self) -> String {
        format!("listening on http://{}", self.address)
    }

    async fn call(&self, _: Call) -> CallResult {
        Err(CallErrorKind::BadRequest
            .because("the HTTP server only calls actors; it has no operations of its own"))
    }

    async fn close(&self) {
        self.closing.cancel();
        self.acceptor.wait().await;
        self.connections.close();
    }

    async fn drained(&self) {
        self.connections.wait().await;
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.closing.cancel();
    }
}

fn listen(address: SocketAddr) -> io::Result<(TcpListener, SocketAddr)> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    // Connections inherit this. It ends those whose client has stopped taking its response.
    #[cfg(target_os = "linux")]
    socket2::SockRef::from(&socket).set_tcp_user_timeout(Some(WRITE_TIMEOUT))?;
    socket.bind(address)?;
    let bound = socket.local_addr()?;
    Ok((socket.listen(4096)?, bound))
}

async fn accept(
    socket: TcpListener,
    actor: Arc<dyn LinkedActor>,
    closing: CancellationToken,
    connections: TaskTracker,
) {
    while let Some(accepted) = closing.run_until_cancelled(socket.accept()).await {
        match accepted {
            Ok((stream, _)) if connections.len() >= MAX_CONNECTIONS => {
                let _ = stream.into_std().and_then(|mut stream| io::Write::write(&mut stream, BUSY));
            }
            Ok((stream, _)) => drop(connections.spawn(serve(stream, actor.clone(), closing.child_token()))),
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                // Usually the process is out of file descriptors, and trying again at once would spin.
                tracing::warn!("cannot accept an HTTP connection: {error}");
                closing.run_until_cancelled(tokio::time::sleep(Duration::from_millis(250))).await;
            }
        }
    }
}

async fn serve(stream: TcpStream, actor: Arc<dyn LinkedActor>, closing: CancellationToken) {
    let _ = stream.set_nodelay(true);
    let actor = &*actor;
    let service =
        service_fn(|request| async { Ok::<_, Infallible>(exchange::respond(request, actor).await) });
    let mut connection = pin!(
        http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(HEADER_TIMEOUT)
            .half_close(true)
            .serve_connection(TokioIo::new(stream), service)
    );
    // An error here is the client's: hyper has answered it, or it has gone.
    if closing.run_until_cancelled(connection.as_mut()).await.is_none() {
        connection.as_mut().graceful_shutdown();
        let _ = tokio::time::timeout(WRITE_TIMEOUT, connection).await;
    }
}
