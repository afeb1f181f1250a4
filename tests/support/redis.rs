//! A real Redis server.

use std::process::Command;

use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::{Process, eventually, free_port, in_time, tool};

pub struct Redis {
    pub process: Process,
    pub port: u16,
    pub url: String,
    /// Where it keeps its snapshots.
    pub directory: TempDir,
}

impl Redis {
    pub async fn start() -> Self {
        Self::on(free_port(), &[]).await
    }

    pub async fn on(port: u16, options: &[&str]) -> Self {
        let mut command = Command::new(tool("redis-server"));
        let directory = tempfile::tempdir().unwrap();
        command.current_dir(&directory);
        let process = Process::spawn(
            command.args(["--bind", "127.0.0.1", "--save", "", "--port", &port.to_string()]).args(options),
        );
        process.prints("Ready to accept connections").await;
        Self { process, port, url: format!("redis://127.0.0.1:{port}"), directory }
    }

    /// The reply, in RESP, to an inline command.
    pub async fn command(&self, line: &str) -> String {
        let mut connection = TcpStream::connect(("127.0.0.1", self.port)).await.unwrap();
        connection.write_all(format!("{line}\r\nQUIT\r\n").as_bytes()).await.unwrap();
        let mut replies = String::new();
        in_time(connection.read_to_string(&mut replies)).await.unwrap();
        replies.strip_suffix("+OK\r\n").unwrap_or(&replies).to_owned()
    }

    /// Waits until `INFO` holds `marker`.
    pub async fn reports(&self, marker: &str) {
        eventually(marker, async || self.command("INFO").await.contains(marker).then_some(())).await;
    }
}
