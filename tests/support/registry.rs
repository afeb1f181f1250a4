//! A real OCI registry.

use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use super::{Process, eventually, free_port, is_listening, tool};

/// The user `ada`, with the password `correct-horse` in bcrypt.
const USERS: &str = "ada:$2b$04$GxgMt4R4YkeqEET.xLfY9ujw/ulnOTArFXwFQwEmvEv6UxR/3Bi1i\n";

pub struct Registry {
    pub process: Process,
    pub address: String,
    directory: TempDir,
}

impl Registry {
    pub async fn open() -> Self {
        Self::start("").await
    }

    pub async fn with_login() -> Self {
        Self::start("auth: { htpasswd: { realm: tests, path: users } }").await
    }

    async fn start(more: &str) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let address = format!("127.0.0.1:{}", free_port());
        let storage = format!("storage: {{ filesystem: {{ rootdirectory: {:?} }} }}", directory.path());
        let settings = format!("version: 0.1\n{storage}\nhttp: {{ addr: '{address}' }}\n{more}\n");
        std::fs::write(directory.path().join("config.yml"), settings).unwrap();
        std::fs::write(directory.path().join("users"), USERS).unwrap();
        let process = Process::spawn(
            Command::new(tool("docker-registry")).args(["serve", "config.yml"]).current_dir(&directory),
        );
        eventually("the registry", async || is_listening(&address).await.then_some(())).await;
        Self { process, address, directory }
    }

    /// Where the registry keeps the blob `content`.
    pub fn blob_file(&self, content: &[u8]) -> PathBuf {
        let hex = espalier_registry::digest(content).replace("sha256:", "");
        self.directory.path().join(format!("docker/registry/v2/blobs/sha256/{}/{hex}/data", &hex[..2]))
    }
}
