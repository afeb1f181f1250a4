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

    /// A hub whose JetStream domain is `hub`, and two leaf nodes that have dialled it.
    pub async fn hub_and_leaves() -> (Self, [Self; 2]) {
        let port = free_port();
        let hub = format!(
            "jetstream {{ store_dir: data, domain: hub }}\nleafnodes {{ listen: '127.0.0.1:{port}' }}"
        );
        let leaf = format!("leafnodes {{ remotes: [{{ url: 'nats-leaf://127.0.0.1:{port}' }}] }}");
        (Self::start(&hub).await, [Self::start(&leaf).await, Self::start(&leaf).await])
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

    /// Kills the server, runs `script` beside its `data` directory, and starts it again.
    pub async fn with_data(&mut self, script: &str) {
        self.process.kill();
        assert!(
            Command::new("sh").args(["-c", script]).current_dir(&self.directory).status().unwrap().success()
        );
        self.restart().await;
    }
}
