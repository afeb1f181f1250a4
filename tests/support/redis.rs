//! A real Redis server.

use std::process::Command;

use super::{Process, free_port, tool};

pub struct Redis {
    pub process: Process,
    pub port: u16,
    pub url: String,
}

impl Redis {
    pub async fn start() -> Self {
        Self::on(free_port(), &[]).await
    }

    pub async fn on(port: u16, options: &[&str]) -> Self {
        let mut command = Command::new(tool("redis-server"));
        let process = Process::spawn(
            command.args(["--bind", "127.0.0.1", "--save", "", "--port", &port.to_string()]).args(options),
        );
        process.prints("Ready to accept connections").await;
        Self { process, port, url: format!("redis://127.0.0.1:{port}") }
    }
}
