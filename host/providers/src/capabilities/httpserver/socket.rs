//! A client's connection, which requests can look at while hyper reads and writes it.

use std::io::{self, IoSlice};
use std::net::Shutdown;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures::FutureExt;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio::net::TcpStream;
use tokio_util::sync::CancellationToken;

use crate::pools::{Permit, Share, Shortage};

/// How often a waiting request looks whether its client is still there.
const POLL_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub(super) struct Socket(Arc<Open>);

struct Open {
    stream: TcpStream,
    permit: Mutex<Permit>,
    closing: CancellationToken,
}

impl Socket {
    /// Cancelling `closing` makes the connection take no further request.
    pub fn new(stream: TcpStream, permit: Permit, closing: CancellationToken) -> Self {
        Self(Arc::new(Open { stream, permit: permit.into(), closing }))
    }

    /// Counts the connection in a link's `share` from now on. If that is full, it closes after its responses.
    pub fn count_in(&self, share: &Arc<Share>) -> Result<(), Shortage> {
        let moved = self.0.permit.lock().move_to(share);
        moved.inspect_err(|_| self.0.closing.cancel())
    }

    /// Returns once the client has closed its side. Hyper takes that for a client that only stopped sending.
    pub async fn hung_up(&self) {
        loop {
            tokio::time::sleep(POLL_INTERVAL).await;
            let state = self.0.stream.ready(Interest::READABLE).now_or_never();
            if state.is_some_and(|state| state.map_or(true, |state| state.is_read_closed())) {
                return;
            }
        }
    }

    pub fn reset_on_close(&self) {
        let _ = socket2::SockRef::from(&self.0.stream).set_linger(Some(Duration::ZERO));
    }

    fn write<T>(
        &self,
        task: &mut Context<'_>,
        attempt: impl Fn(&TcpStream) -> io::Result<T>,
    ) -> Poll<io::Result<T>> {
        loop {
            ready!(self.0.stream.poll_write_ready(task))?;
            match attempt(&self.0.stream) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                outcome => return Poll::Ready(outcome),
            }
        }
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        self: Pin<&mut Self>,
        task: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        loop {
            ready!(self.0.stream.poll_read_ready(task))?;
            // A read that leaves room has emptied the socket. Saying so saves the next one, which would find nothing.
            let mut outcome = Err(io::ErrorKind::WouldBlock.into());
            let _ = self.0.stream.try_io(Interest::READABLE, || {
                outcome = self.0.stream.try_read_buf(buffer);
                let is_emptied = matches!(outcome, Ok(1..)) && buffer.remaining() > 0;
                if is_emptied { Err(io::ErrorKind::WouldBlock.into()) } else { Ok(()) }
            });
            if !matches!(&outcome, Err(error) if error.kind() == io::ErrorKind::WouldBlock) {
                return Poll::Ready(outcome.map(drop));
            }
        }
    }
}

impl AsyncWrite for Socket {
    fn poll_write(self: Pin<&mut Self>, task: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.write(task, |stream| stream.try_write(bytes))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        task: &mut Context<'_>,
        pieces: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        // `sendmsg` goes straight to the socket, where `writev` goes through the checks for files.
        self.write(task, |stream| {
            stream.try_io(Interest::WRITABLE, || socket2::SockRef::from(stream).send_vectored(pieces))
        })
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(socket2::SockRef::from(&self.0.stream).shutdown(Shutdown::Write))
    }
}
