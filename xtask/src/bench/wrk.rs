//! The load tool for HTTP.

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::race::Run;
use crate::shell::{command, read};
use crate::tools;

/// Makes `wrk` end with one line of JSON.
const SUMMARY: &str = r#"
done = function(run, latency)
  local e = run.errors
  print(string.format('{"rate": %f, "p50": %d, "p99": %d, "errors": %d}', run.requests * 1e6 / run.duration,
    latency:percentile(50), latency:percentile(99), e.connect + e.read + e.write + e.status + e.timeout))
end
"#;

/// Makes it send `RATE` requests a second, by one timetable for all connections.
const TIMETABLE: &str = r#"
local ffi = require("ffi")
ffi.cdef("int gettimeofday(long *time, void *zone);")
local time, due = ffi.new("long[2]")
delay = function()
  ffi.C.gettimeofday(time, nil)
  local now = tonumber(time[0]) * 1e3 + tonumber(time[1]) / 1e3
  due = (due or now) + 1e3 / RATE
  return math.max(0, math.floor(due - now))
end
"#;

/// `wrk`, with one thread.
pub struct Wrk {
    program: PathBuf,
    script: PathBuf,
    connections: u16,
}

impl Wrk {
    /// `setup` is Lua that prepares its request.
    pub fn new(scratch: &Path, connections: u16, setup: &str) -> Result<Self> {
        let (mut file, script) = tempfile::Builder::new().suffix(".lua").tempfile_in(scratch)?.keep()?;
        write!(file, "{setup}{SUMMARY}")?;
        Ok(Self { program: tools::wrk()?, script, connections })
    }

    /// One that offers `rate` requests a second, and not as many as are answered.
    pub fn steady(scratch: &Path, connections: u16, rate: f64) -> Result<Self> {
        Self::new(scratch, connections, &format!("RATE = {rate}{TIMETABLE}"))
    }

    pub fn run(&self, port: u16, path: &str, seconds: u16) -> Result<Run> {
        let options = [
            "-t1".to_owned(),
            format!("-c{}", self.connections),
            format!("-d{seconds}s"),
            "--timeout=10s".to_owned(),
        ];
        Run::read(&read(
            command(&self.program)
                .args(options)
                .arg("-s")
                .arg(&self.script)
                .arg(format!("http://127.0.0.1:{port}{path}")),
        )?)
    }
}
