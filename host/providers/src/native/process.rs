//! A provider's process, which cannot outlive its host.
//!
//! It runs in a process group whose leader is a shell that waits for a pipe from the host to close,
//! as it does however the host ends, and then kills the group. On Linux the kernel kills the provider
//! as well, which also holds where there is no shell.

use std::io;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process_group};
use tokio::io::AsyncWriteExt;
use tokio::process::{Child, Command};
use tokio_util::task::TaskTracker;

use super::output::Output;

const WATCHDOG: &str = "trap '' HUP INT TERM; read _; kill -s KILL 0";
/// The host's variables that a provider gets, as it did from classic hosts.
const VARIABLES: [&str; 3] = ["RUST_LOG", "OTEL_TRACES_EXPORTER", "OTEL_EXPORTER_OTLP_ENDPOINT"];

/// A running provider. Dropping it ends the process and its children.
pub struct Process {
    id: u32,
    child: Child,
    watchdog: Option<Child>,
    output: Arc<Output>,
    readers: TaskTracker,
}

impl Process {
    /// `input` is all that it reads.
    pub(super) async fn spawn(path: &Path, input: String, output: Arc<Output>) -> Result<Self, String> {
        let mut shell = Command::new("/bin/sh");
        shell.args(["-c", WATCHDOG]).env_clear().process_group(0);
        let watchdog = shell.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn().ok();

        let mut command = Command::new(path);
        command
            .env_clear()
            .envs(VARIABLES.into_iter().filter_map(|name| Some((name, std::env::var_os(name)?))));
        command.process_group(watchdog.as_ref().and_then(pid).map_or(0, |pid| pid.as_raw_pid()));
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).kill_on_drop(true);
        #[cfg(target_os = "linux")]
        die_with_parent(&mut command);
        let mut child = spawn_when_free(&mut command).await.map_err(|error| explain(&error, path))?;

        let readers = TaskTracker::new();
        child.stdout.take().map(|stream| readers.spawn(output.clone().read(stream)));
        child.stderr.take().map(|stream| readers.spawn(output.clone().read(stream)));
        readers.close();
        if let Some(mut stdin) = child.stdin.take() {
            tokio::spawn(async move { stdin.write_all(input.as_bytes()).await });
        }
        Ok(Self { id: child.id().unwrap_or_default(), child, watchdog, output, readers })
    }

    /// Its process id.
    pub fn id(&self) -> u32 {
        self.id
    }

    /// Waits for it to end. The first line says how it did, and any others are its last output.
    pub async fn exited(&mut self) -> String {
        let how = match self.child.wait().await {
            Ok(status) => match (status.code(), status.signal()) {
                (Some(code), _) => format!("it exited with status {code}"),
                (_, signal) => format!("it was killed by signal {}", signal.unwrap_or_default()),
            },
            Err(error) => format!("it is lost: {error}"),
        };
        // Its children may hold the pipes open.
        self.kill_group();
        let _ = tokio::time::timeout(Duration::from_millis(100), self.readers.wait()).await;
        how + &self.output.last_lines()
    }

    /// Ends it and its children now.
    pub async fn kill(mut self) {
        self.kill_group();
        let _ = self.child.start_kill();
        // A process that is stuck in the kernel must not hold up its host.
        let reaped = async {
            let _ = self.child.wait().await;
            futures::future::OptionFuture::from(self.watchdog.as_mut().map(Child::wait)).await;
            self.readers.wait().await;
        };
        let _ = tokio::time::timeout(Duration::from_secs(1), reaped).await;
    }

    /// A leader that has been waited for has no id here, so no other group can have taken its number.
    fn kill_group(&self) {
        if let Some(leader) = pid(self.watchdog.as_ref().unwrap_or(&self.child)) {
            let _ = kill_process_group(leader, Signal::KILL);
        }
    }
}

fn pid(child: &Child) -> Option<Pid> {
    Pid::from_raw(child.id()?.try_into().ok()?)
}

/// A file that was just written stays busy while a process that was forked meanwhile still has it open.
async fn spawn_when_free(command: &mut Command) -> io::Result<Child> {
    for _ in 0..50 {
        match command.spawn() {
            Err(error) if error.kind() == io::ErrorKind::ExecutableFileBusy => {
                tokio::time::sleep(Duration::from_millis(20)).await
            }
            outcome => return outcome,
        }
    }
    command.spawn()
}

fn explain(error: &io::Error, path: &Path) -> String {
    let hint = match error.kind() {
        io::ErrorKind::NotFound => "it needs a loader or an interpreter that this machine lacks",
        io::ErrorKind::PermissionDenied => "set WASH_HOME to a directory in which programs may run",
        _ => "check that it was built for this machine",
    };
    format!("cannot run {}: {error}; {hint}", path.display())
}

/// The signal comes when the spawning thread ends, and the runtime's workers last as long as the host.
#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
fn die_with_parent(command: &mut Command) {
    use rustix::process::{getpid, getppid, set_parent_process_death_signal};
    let host = getpid();
    let arm = move || {
        set_parent_process_death_signal(Some(Signal::KILL))?;
        if getppid() == Some(host) { Ok(()) } else { Err(io::ErrorKind::Interrupted.into()) }
    };
    // SAFETY: between fork and exec, `arm` makes two system calls. It takes no lock and allocates nothing.
    unsafe { command.pre_exec(arm) };
}
