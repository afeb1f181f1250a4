//! Someone at a terminal, with a home directory of their own.

use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;
use std::process::{Command, Output};

use serde_json::Value;
use tempfile::TempDir;

use super::{eventually, free_port, guest, in_time, text};

pub struct User {
    directory: TempDir,
    /// What `NATS_PORT` holds, so that no command reaches for the default port.
    pub nats_port: u16,
}

/// A signed module in the user's directory.
pub struct Actor {
    pub key: String,
    pub account: String,
    pub file: PathBuf,
}

impl Actor {
    pub fn reference(&self) -> String {
        format!("file://{}", self.file.display())
    }
}

impl User {
    /// A user with no NATS server.
    pub fn new() -> Self {
        Self::of(free_port())
    }

    pub fn of(nats_port: u16) -> Self {
        Self { directory: tempfile::tempdir().unwrap(), nats_port }
    }

    /// Uses the one cache of all tests, so that each guest is compiled once and not in every test.
    pub fn share_compiled_code(&self) {
        let shared = std::path::Path::new(env!("CARGO_TARGET_TMPDIR")).join("code");
        for directory in [&shared, &self.path(".wash/cache")] {
            std::fs::DirBuilder::new().recursive(true).mode(0o700).create(directory).unwrap();
        }
        std::os::unix::fs::symlink(shared, self.path(".wash/cache/code")).unwrap();
    }

    /// Undoes that, for a test of what happens while a guest is compiled.
    pub fn compile_anew(&self) {
        std::fs::remove_file(self.path(".wash/cache/code")).unwrap();
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().canonicalize().unwrap().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(&path, content).unwrap();
        path
    }

    /// `wash` with the words of `line`, and none of the environment of whoever runs the tests.
    pub fn wash(&self, line: &str) -> Command {
        let mut wash =
            Command::new(std::env::var_os("WASH_UNDER_TEST").unwrap_or(env!("CARGO_BIN_EXE_wash").into()));
        wash.env_clear()
            .env("HOME", self.path(""))
            .env("USER", "tester")
            .env("NATS_PORT", self.nats_port.to_string());
        wash.env("PATH", "/usr/bin:/bin").current_dir(&self.directory).args(line.split_whitespace());
        wash
    }

    /// The same for another build of `wash`, or a program that reads the same variables.
    pub fn other(&self, program: &std::path::Path, line: &str) -> Command {
        let mut command = Command::new(program);
        let wash = self.wash("");
        command.env_clear().envs(wash.get_envs().filter_map(|(name, value)| Some((name, value?))));
        command.current_dir(&self.directory).args(line.split_whitespace());
        command
    }

    /// The same under limits of the system's, such as `--nofile=100`.
    pub fn confined(&self, limits: &str, line: &str) -> Command {
        let wash = self.wash(line);
        let mut confined = self.other("/usr/bin/prlimit".as_ref(), limits);
        confined.arg(wash.get_program()).args(wash.get_args());
        confined
    }

    pub async fn output(command: Command) -> Output {
        in_time(tokio::process::Command::from(command).kill_on_drop(true).output()).await.unwrap()
    }

    /// What a command that succeeds prints as text.
    pub async fn sees(&self, line: impl AsRef<str>) -> String {
        let Output { status, stdout, stderr } = Self::output(self.wash(line.as_ref())).await;
        assert!(status.success(), "wash {}: {}", line.as_ref(), String::from_utf8_lossy(&stderr));
        String::from_utf8(stdout).unwrap()
    }

    /// The JSON result of a command that succeeds.
    pub async fn ok(&self, line: impl AsRef<str>) -> Value {
        let result: Value =
            serde_json::from_str(&self.sees(format!("{} -o json", line.as_ref())).await).unwrap();
        assert_eq!(result["success"], true);
        result
    }

    /// The error of a command that fails without a panic.
    pub async fn fails(&self, line: impl AsRef<str>) -> String {
        let Output { status, stdout, stderr } = Self::output(self.wash(line.as_ref())).await;
        assert!(
            matches!(status.code(), Some(1 | 2)),
            "wash {}: {status}: {}",
            line.as_ref(),
            String::from_utf8_lossy(&stdout)
        );
        String::from_utf8(stderr).unwrap()
    }

    /// What a command that succeeds prints beside its result, such as warnings.
    pub async fn is_told(&self, line: impl AsRef<str>) -> String {
        let Output { status, stderr, .. } = Self::output(self.wash(line.as_ref())).await;
        let told = String::from_utf8(stderr).unwrap();
        assert!(status.success(), "wash {}: {told}", line.as_ref());
        told
    }

    /// Whether `wash doctor` exits with success, and each of its findings as a line.
    pub async fn doctor(&self) -> (bool, String) {
        let output = Self::output(self.wash("doctor -o json")).await;
        let report: Value = serde_json::from_slice(&output.stdout).unwrap();
        assert_eq!(report["healthy"], output.status.success());
        let line = |found: &Value| {
            ["severity", "check", "what", "fix"].map(|field| text(&found[field])).join(": ") + "\n"
        };
        (output.status.success(), report["findings"].as_array().unwrap().iter().map(line).collect())
    }

    /// Waits until `wash doctor` has a finding that holds `words`, and gives all of them.
    pub async fn doctor_finds(&self, words: &str) -> String {
        eventually(words, async || Some(self.doctor().await.1).filter(|findings| findings.contains(words)))
            .await
    }

    /// Signs the guest `kind` as the actor `name`.
    pub async fn sign(&self, kind: &str, name: &str, flags: &str) -> Actor {
        self.sign_bytes(guest(kind), name, flags).await
    }

    /// Signs a module or component in the text format as the actor `name`.
    pub async fn sign_text(&self, wat: &str, name: &str) -> Actor {
        self.sign_bytes(wat::parse_str(wat).unwrap(), name, "").await
    }

    async fn sign_bytes(&self, wasm: Vec<u8>, name: &str, flags: &str) -> Actor {
        self.write(&format!("{name}.wasm"), wasm);
        let signed = self.ok(format!("claims sign {name}.wasm {flags}")).await;
        Actor {
            key: text(&signed["module"]),
            account: text(&signed["account"]),
            file: self.path(&text(&signed["destination"])),
        }
    }

    pub async fn new_seed(&self, kind: &str) -> String {
        text(&self.ok(format!("keys gen {kind}")).await["seed"])
    }
}
