//! The servers that are measured, each on loopback and killed on drop.

use std::collections::HashMap;
use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};

use crate::shell::{cargo, run, target};

pub struct Server(Child);

impl Server {
    pub fn id(&self) -> u32 {
        self.0.id()
    }

    pub fn spawn(command: &mut Command, log: &Path) -> Result<Self> {
        let log = File::create(log)?;
        Ok(Self(command.stdout(log.try_clone()?).stderr(log).spawn()?))
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// A figure from the status of `process`, such as `VmRSS`.
pub fn megabytes(process: u32, figure: &str) -> Result<f64> {
    let status = fs::read_to_string(format!("/proc/{process}/status"))?;
    let value = status.split_once(&format!("{figure}:")).and_then(|(_, rest)| rest.split_whitespace().next());
    Ok(value.with_context(|| format!("a process has no {figure}"))?.parse::<f64>()? * 1024.0 / 1e6)
}

/// How much of a core each of `processes` uses during the next `time`, in percent.
pub fn busyness(processes: &[u32], time: Duration) -> Result<Vec<f64>> {
    let nanoseconds = |process: &u32| {
        let threads = fs::read_dir(format!("/proc/{process}/task"))?.flatten();
        let texts = threads.filter_map(|thread| {
            Some((thread.file_name(), fs::read_to_string(thread.path().join("schedstat")).ok()?))
        });
        texts
            .map(|(thread, text)| Ok((thread, text.split(' ').next().unwrap_or_default().parse()?)))
            .collect()
    };
    let before: Vec<HashMap<OsString, f64>> = processes.iter().map(nanoseconds).collect::<Result<_>>()?;
    std::thread::sleep(time);
    let share = |(process, before): (&u32, HashMap<OsString, f64>)| {
        let used =
            nanoseconds(process)?.into_iter().map(|(thread, now)| now - before.get(&thread).unwrap_or(&0.0));
        Ok(used.sum::<f64>() / 1e7 / time.as_secs_f64())
    };
    processes.iter().zip(before).map(share).collect()
}

/// `bare` or `crowd`.
pub fn load_program(name: &str) -> Result<PathBuf> {
    run(cargo().args([
        "build",
        "--quiet",
        "--profile=dist",
        "--locked",
        "--package=espalier-load",
        "--examples",
    ]))?;
    Ok(target().join("dist/examples").join(name))
}

pub fn free_port() -> Result<u16> {
    Ok(TcpListener::bind("127.0.0.1:0")?.local_addr()?.port())
}

pub fn request(port: u16, path: &str) -> Result<TcpStream> {
    let mut stream = TcpStream::connect(("127.0.0.1", port))?;
    stream.write_all(format!("GET {path} HTTP/1.0\r\nhost: localhost\r\n\r\n").as_bytes())?;
    Ok(stream)
}

/// The body of a successful response.
pub fn get(port: u16, path: &str) -> Result<String> {
    let mut response = String::new();
    request(port, path)?.read_to_string(&mut response)?;
    let body = response.split_once("\r\n\r\n").filter(|(head, _)| head.split(' ').nth(1) == Some("200"));
    Ok(body.with_context(|| format!("it answers {response:?}"))?.1.to_owned())
}

/// Fails unless `port` answers as the hello examples or the echo actor do.
pub fn check_hello(port: u16) -> Result<()> {
    let body = get(port, "/")?;
    ensure!(body.starts_with("Hello from ") || body.contains(r#""method":"GET""#), "it answers {body:?}");
    Ok(())
}

pub fn until<T>(what: &str, attempt: impl Fn() -> Result<T>) -> Result<T> {
    let started = Instant::now();
    loop {
        match attempt() {
            Err(error) if started.elapsed() > Duration::from_secs(30) => {
                bail!("{what} is not ready: {error:#}")
            }
            Err(_) => std::thread::sleep(Duration::from_millis(1)),
            ready => return ready,
        }
    }
}
