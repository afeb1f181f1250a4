//! What `wash up` has started, so that `wash down` stops that and nothing else.
//!
//! Each process has a file in `run/`. Process ids are reused, so the file also holds when the
//! process began, and a process that began at another time is not ours.

use std::fs;
use std::path::PathBuf;

use anyhow::Result;
use espalier_protocol::HostSummary;
use serde::{Deserialize, Serialize};

use crate::home;

const FORMAT: u32 = 1;

#[derive(Clone, Serialize, Deserialize)]
pub struct Record {
    format: u32,
    pub pid: u32,
    birth: String,
    /// The port of the NATS server that it is, or that it uses.
    pub nats_port: u16,
    /// `None` for a NATS server.
    pub host: Option<HostSummary>,
    /// The URL of the dashboard that it serves.
    #[serde(default)]
    pub dashboard: Option<String>,
}

impl Record {
    pub fn write(
        pid: u32,
        nats_port: u16,
        host: Option<HostSummary>,
        dashboard: Option<String>,
    ) -> Result<Self> {
        let birth = start_time(pid)
            .ok_or_else(|| anyhow::anyhow!("the process {pid} ended as soon as it had started"))?;
        let record = Self { format: FORMAT, pid, birth, nats_port, host, dashboard };
        home::write(&path(pid)?, &serde_json::to_vec_pretty(&record)?, 0o600)?;
        Ok(record)
    }

    /// The record of `pid`, if that is still the process that it was written for.
    pub fn read(pid: u32) -> Option<Self> {
        let record: Self = serde_json::from_slice(&fs::read(path(pid).ok()?).ok()?).ok()?;
        if record.format != FORMAT || record.pid != pid {
            return None;
        }
        if !record.is_running() {
            record.remove();
            return None;
        }
        Some(record)
    }

    /// Every recorded process that is running.
    pub fn all() -> Result<Vec<Self>> {
        let Ok(files) = fs::read_dir(home::path("run")?) else { return Ok(Vec::new()) };
        let pids =
            files.filter_map(|file| file.ok()?.file_name().to_str()?.strip_suffix(".json")?.parse().ok());
        Ok(pids.filter_map(Self::read).collect())
    }

    pub fn is_running(&self) -> bool {
        start_time(self.pid).as_ref() == Some(&self.birth)
    }

    pub fn remove(&self) {
        if let Ok(path) = path(self.pid) {
            let _ = fs::remove_file(path);
        }
    }
}

fn path(pid: u32) -> Result<PathBuf> {
    Ok(home::directory("run")?.join(format!("{pid}.json")))
}

/// When the process began, or `None` if it has ended.
#[cfg(target_os = "linux")]
fn start_time(pid: u32) -> Option<String> {
    let stat = fs::read(format!("/proc/{pid}/stat")).ok()?;
    let stat = String::from_utf8_lossy(&stat);
    // After the command's name come its state and, 19 fields on, its start in ticks since boot.
    let fields: Vec<&str> = stat.rsplit_once(')')?.1.split_whitespace().collect();
    let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
    let ticks = fields.get(19)?;
    (!matches!(fields[0], "Z" | "X")).then(|| format!("{} {ticks}", boot.trim()))
}

/// When the process began, or `None` if it has ended.
#[cfg(not(target_os = "linux"))]
fn start_time(pid: u32) -> Option<String> {
    let mut ps = std::process::Command::new("ps");
    let output = ps
        .args(["-o", "state=,lstart=", "-p", &pid.to_string()])
        .envs([("TZ", "UTC"), ("LC_ALL", "C")])
        .output()
        .ok()?;
    let (state, start) = str::from_utf8(&output.stdout).ok()?.trim().split_once(' ')?;
    (!state.starts_with('Z')).then(|| start.trim().to_owned())
}
