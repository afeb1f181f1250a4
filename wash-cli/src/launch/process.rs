//! Signals, and the processes that `wash` starts.

use std::fs::{self, OpenOptions};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use rustix::process::{Pid, Signal, kill_process};
use tokio::process::{Child, Command};
use tokio::signal::unix::{self, SignalKind};

pub const POLL: Duration = Duration::from_millis(10);
/// How long a server may take to start. JetStream reads its store first.
const START_TIMEOUT: Duration = Duration::from_secs(120);
/// How long a process may take to stop when asked, before it is killed.
pub const STOP_TIMEOUT: Duration = Duration::from_secs(30);

/// The signals that ask `wash` to end. Once this exists, they no longer end it by themselves.
pub struct Signals {
    interrupt: unix::Signal,
    terminate: unix::Signal,
}

impl Signals {
    pub fn new() -> Result<Self> {
        Ok(Self {
            interrupt: unix::signal(SignalKind::interrupt())?,
            terminate: unix::signal(SignalKind::terminate())?,
        })
    }

    pub async fn next(&mut self) {
        tokio::select! {
            _ = self.interrupt.recv() => {}
            _ = self.terminate.recv() => {}
        }
    }

    /// Ctrl-C alone: a person insists, where a supervisor only repeats itself.
    pub async fn interrupt(&mut self) {
        self.interrupt.recv().await;
    }
}

/// Whether a process may outlive the one that starts it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Lifetime {
    Attached,
    Detached,
}

/// A process whose output goes to a log file. Ctrl-C does not reach it, so it stops in its turn.
pub struct Process {
    child: Child,
    name: String,
    pub pid: u32,
    pub log: PathBuf,
    /// Where this run's part of the log begins.
    offset: usize,
}

impl Process {
    /// An attached process must be started from the main thread, as it ends with that thread.
    #[allow(unsafe_code)]
    pub fn spawn(name: &str, command: &mut Command, log: &Path, lifetime: Lifetime) -> Result<Self> {
        let file = OpenOptions::new().create(true).append(true).mode(0o600).open(log);
        let file = file.with_context(|| format!("cannot write {}", log.display()))?;
        let offset = file.metadata()?.len() as usize;
        command.stdin(Stdio::null()).stdout(file.try_clone()?).stderr(file);
        // SAFETY: between fork and exec this makes only plain system calls. It takes no lock and
        // does not allocate.
        unsafe {
            command.pre_exec(move || {
                rustix::process::setsid()?;
                #[cfg(target_os = "linux")]
                if lifetime == Lifetime::Attached {
                    rustix::process::set_parent_process_death_signal(Some(Signal::TERM))?;
                }
                Ok(())
            });
        }
        let child = command.spawn().with_context(|| format!("cannot run {name}"))?;
        Ok(Self {
            pid: child.id().unwrap_or_default(),
            child,
            name: name.to_owned(),
            log: log.to_owned(),
            offset,
        })
    }

    /// Waits until `find` finds something in what the process has printed, or elsewhere.
    pub async fn wait_for<T>(&mut self, mut find: impl FnMut(&str) -> Option<T>) -> Result<T> {
        let started = tokio::time::Instant::now();
        loop {
            let has_exited = self.child.try_wait()?.is_some();
            let log = fs::read(&self.log)?;
            let printed = String::from_utf8_lossy(log.get(self.offset..).unwrap_or_default());
            if let Some(found) = find(&printed).filter(|_| !has_exited) {
                return Ok(found);
            }
            if has_exited || started.elapsed() > START_TIMEOUT {
                let _ = self.child.start_kill();
                let lines: Vec<&str> = printed.lines().collect();
                bail!(
                    "{} did not start:\n  {}",
                    self.name,
                    lines[lines.len().saturating_sub(5)..].join("\n  ")
                );
            }
            tokio::time::sleep(POLL).await;
        }
    }

    pub async fn ended(&mut self) {
        let _ = self.child.wait().await;
    }

    pub async fn stop(mut self) {
        // Until it has been waited for, its id cannot pass to another process.
        if let Some(pid) = self.child.id() {
            signal(pid, Signal::TERM);
        }
        if tokio::time::timeout(STOP_TIMEOUT, self.child.wait()).await.is_err() {
            let _ = self.child.kill().await;
        }
    }
}

pub fn signal(pid: u32, signal: Signal) {
    if let Some(pid) = pid.try_into().ok().and_then(Pid::from_raw) {
        let _ = kill_process(pid, signal);
    }
}
