//! Clients that go on at a steady rate whatever happens, and record what they are told.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use parking_lot::Mutex;

use super::application::PORT;
use super::bank;
use super::history::{Kind, LISTS, Operation, list_of};
use super::rig::{HOSTS, Operator};
use super::wire::{Machine, address};

/// The time between a host's operations of one kind.
const STEP: Duration = Duration::from_millis(200);
/// A read and a control write are made only at each so many steps.
const RARELY: u64 = 10;
/// How many transfers a host may owe an answer. They wait in a queue, so without a bound they could outrun a busy bank for ever.
const OPEN_TRANSFERS: usize = 2;
/// Longer than a host lets a call take.
const PATIENCE: Duration = Duration::from_secs(15);

/// The body of a successful response.
pub fn get(machine: Machine, port: u16, path: &str) -> Result<String> {
    request("GET", machine, port, path, "")
}

/// The same for any request.
pub fn request(method: &str, machine: Machine, port: u16, path: &str, body: &str) -> Result<String> {
    let mut stream = TcpStream::connect_timeout(&format!("{}:{port}", address(machine)).parse()?, PATIENCE)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.write_all(
        format!("{method} /{path} HTTP/1.0\r\nhost: chaos\r\ncontent-length: {}\r\n\r\n{body}", body.len())
            .as_bytes(),
    )?;
    let mut response = String::new();
    stream.read_to_string(&mut response)?;
    let (head, body) = response.split_once("\r\n\r\n").context("the response was cut short")?;
    let status = head.split(' ').nth(1).unwrap_or_default();
    ensure!(status == "200", "{status} {}", body.trim());
    Ok(body.to_owned())
}

/// Gives `front` on `host` an instruction.
pub fn ask(host: usize, instruction: &str) -> Result<String> {
    get(HOSTS[host], PORT, instruction)
}

/// Every list, as `host` reads it.
pub fn lists(host: usize) -> Result<Vec<Vec<u64>>> {
    (0..LISTS)
        .map(|list| ask(host, &format!("list/{list}"))?.lines().map(|item| Ok(item.parse()?)).collect())
        .collect()
}

struct Shared {
    began: Instant,
    operator: Operator,
    /// What each host is asked at every step.
    kinds: Vec<Kind>,
    operations: Mutex<Vec<Operation>>,
    /// By host.
    open_transfers: [AtomicUsize; 3],
    is_stopped: AtomicBool,
}

pub struct Load {
    shared: Arc<Shared>,
    thread: JoinHandle<()>,
}

impl Load {
    /// Beside calls, appends, reads and settings, it makes operations of the `further` kinds.
    pub fn start(operator: Operator, further: &[Kind]) -> Self {
        let shared = Arc::new(Shared {
            began: Instant::now(),
            operator,
            kinds: [&[Kind::Local, Kind::Write, Kind::Relayed], further].concat(),
            operations: Mutex::default(),
            open_transfers: Default::default(),
            is_stopped: false.into(),
        });
        let clients = shared.clone();
        Self { shared, thread: std::thread::spawn(move || clients.run()) }
    }

    /// The milliseconds since it started.
    pub fn now(&self) -> u64 {
        self.shared.now()
    }

    /// Fails unless an operation of each of `kinds` has succeeded on each of `hosts`, that began after `time`.
    pub fn has_served(&self, hosts: &[usize], kinds: &[Kind], time: u64) -> Result<()> {
        let operations = self.shared.operations.lock();
        for (host, kind) in hosts.iter().flat_map(|host| kinds.iter().map(move |kind| (*host, *kind))) {
            let recent = || {
                operations
                    .iter()
                    .rev()
                    .take_while(|done| done.ended >= time)
                    .filter(|done| (done.host, done.kind) == (host, kind))
            };
            let last = recent().next().map(|done| &done.outcome);
            ensure!(
                recent().any(|done| done.began >= time && done.outcome.is_ok()),
                "{kind:?} on the host {host} gives {last:?}"
            );
        }
        Ok(())
    }

    /// Returns once no operation is in flight.
    pub fn stop(self) -> Vec<Operation> {
        self.shared.is_stopped.store(true, Relaxed);
        let _ = self.thread.join();
        std::mem::take(&mut self.shared.operations.lock())
    }
}

impl Shared {
    fn now(&self) -> u64 {
        self.began.elapsed().as_millis() as u64
    }

    fn run(&self) {
        let mut ids = 1..;
        std::thread::scope(|scope| {
            for step in (0..).take_while(|_| !self.is_stopped.load(Relaxed)) {
                for host in 0..3 {
                    let rare =
                        [Kind::Read, Kind::Setting].into_iter().filter(|_| step % RARELY == 3 * host as u64);
                    for (kind, id) in self.kinds.iter().copied().chain(rare).zip(&mut ids) {
                        scope.spawn(move || self.perform(id, kind, host));
                    }
                    std::thread::sleep(STEP / 3);
                }
            }
        });
    }

    fn perform(&self, id: u64, kind: Kind, host: usize) {
        let began = self.now();
        let list = list_of(id);
        let number = |instruction: String| Ok(ask(host, &instruction)?.parse()?);
        let outcome: Result<u64> = match kind {
            Kind::Local => number(format!("call/near/say/{id}")),
            Kind::Write => number(format!("append/{list}/{id}")),
            Kind::Relayed => number(format!("call/back/append/{list}/{id}")),
            Kind::Read => ask(host, &format!("list/{list}")).map(|items| items.lines().count() as u64),
            Kind::Transfer => {
                let has_room = self.open_transfers[host].fetch_add(1, Relaxed) < OPEN_TRANSFERS;
                let outcome = has_room.then(|| bank::transfer(host, id));
                self.open_transfers[host].fetch_sub(1, Relaxed);
                let Some(outcome) = outcome else { return };
                outcome
            }
            Kind::Setting => self.operator.ask(host, &format!("config put settings {id}=set")).map(|_| 0),
        };
        let outcome = outcome.map_err(|error| format!("{error:#}"));
        let mut operations = self.operations.lock();
        operations.push(Operation { id, kind, host, began, ended: self.now(), outcome });
    }
}
