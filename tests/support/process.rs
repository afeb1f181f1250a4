//! A child process that is killed on drop, and whose output is shown if the test fails.

use std::process::{Child, Command, ExitStatus, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::NamedTempFile;

use super::eventually;

pub struct Process {
    child: Child,
    name: String,
    log: NamedTempFile,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        let log = NamedTempFile::new().unwrap();
        let output = || std::fs::File::options().append(true).open(log.path()).unwrap();
        let child = command.stdin(Stdio::null()).stdout(output()).stderr(output()).spawn().unwrap();
        Self { child, name: format!("{:?}", command.get_args().collect::<Vec<_>>()), log }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(self.log.path()).unwrap()).into_owned()
    }

    /// Waits for a whole line that holds `marker`, and gives what follows it there.
    pub async fn prints(&self, marker: &str) -> String {
        eventually(marker, async || Some(self.log().split_once(marker)?.1.split_once('\n')?.0.to_owned()))
            .await
    }

    /// The most memory that it has had, in bytes.
    pub fn peak_memory(&self) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.id())).unwrap();
        status.split_once("VmHWM:").unwrap().1.split_whitespace().next().unwrap().parse::<u64>().unwrap()
            << 10
    }

    /// The TCP ports that it listens on.
    pub fn ports(&self) -> Vec<u16> {
        let files = std::fs::read_dir(format!("/proc/{}/fd", self.id())).unwrap();
        let files: Vec<_> = files.filter_map(|file| std::fs::read_link(file.ok()?.path()).ok()).collect();
        let port = |line: &str| {
            let fields: Vec<&str> = line.split_whitespace().collect();
            let is_own_listener =
                fields[3] == "0A" && files.contains(&format!("socket:[{}]", fields[9]).into());
            is_own_listener.then(|| u16::from_str_radix(fields[1].split_once(':').unwrap().1, 16).unwrap())
        };
        let ports = std::fs::read_to_string("/proc/net/tcp").unwrap().lines().filter_map(port).collect();
        Vec::from_iter::<std::collections::BTreeSet<u16>>(ports)
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    pub async fn exit(&mut self) -> ExitStatus {
        eventually("the process to end", async || self.child.try_wait().unwrap()).await
    }

    pub fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprintln!("---- {} ----\n{}", self.name, self.log());
        }
    }
}
