//! A real `nats-server`.

use std::process::Command;

use tempfile::TempDir;

use super::{Process, free_port, tool};

pub struct Nats {
    pub process: Process,
    pub port: u16,
    directory: TempDir,
    variables: Vec<(String, String)>,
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
        let port = free_port();
        Self::configured(&format!("listen: 127.0.0.1:{port}\n{settings}"), port, &[]).await
    }

    /// A server with this whole configuration, which has it listen on `port`.
    pub async fn configured(settings: &str, port: u16, variables: &[(&str, String)]) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let variables: Vec<_> =
            variables.iter().map(|(name, value)| (name.to_string(), value.clone())).collect();
        std::fs::write(directory.path().join("nats.conf"), settings).unwrap();
        Self { process: Self::spawn(&directory, &variables).await, port, directory, variables }
    }

    async fn spawn(directory: &TempDir, variables: &[(String, String)]) -> Process {
        let mut server = Command::new(tool("nats-server"));
        let process =
            Process::spawn(server.args(["-c", "nats.conf"]).envs(variables.to_vec()).current_dir(directory));
        process.prints("Server is ready").await;
        process
    }

    /// Kills the server if it is running, and starts it again on the same port.
    pub async fn restart(&mut self) {
        self.process.kill();
        self.process = Self::spawn(&self.directory, &self.variables).await;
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
