//! A real `nats-server`.

use std::process::Command;

use tempfile::TempDir;

use super::{Process, free_port, tool};

pub struct Nats {
    pub process: Process,
    pub port: u16,
    directory: TempDir,
}

impl Nats {
    pub async fn with_jetstream() -> Self {
        Self::start("jetstream { store_dir: data }").await
    }

    pub async fn start(settings: &str) -> Self {
        let (directory, port) = (tempfile::tempdir().unwrap(), free_port());
        std::fs::write(directory.path().join("nats.conf"), format!("listen: 127.0.0.1:{port}\n{settings}"))
            .unwrap();
        Self { process: Self::spawn(&directory).await, port, directory }
    }

    async fn spawn(directory: &TempDir) -> Process {
        let process = Process::spawn(
            Command::new(tool("nats-server")).args(["-c", "nats.conf"]).current_dir(directory),
        );
        process.prints("Server is ready").await;
        process
    }

    /// Kills the server if it is running, and starts it again on the same port.
    pub async fn restart(&mut self) {
        self.process.kill();
        self.process = Self::spawn(&self.directory).await;
    }

    pub fn lose_data(&mut self) {
        self.process.kill();
        std::fs::remove_dir_all(self.directory.path().join("data")).unwrap();
    }
}
