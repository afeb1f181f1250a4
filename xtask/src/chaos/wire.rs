//! The network between the namespaces. Each has a TUN device, and every packet passes through here, where it can be
//! dropped or held back. So no queueing discipline or firewall is needed of the kernel.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use parking_lot::Mutex;

/// A machine, by the last byte of its address less one.
pub type Machine = usize;

pub fn address(machine: Machine) -> String {
    format!("10.9.0.{}", machine + 1)
}

/// What happens to packets that go one way between two machines.
#[derive(Clone, Copy, Default)]
pub struct Path {
    /// From 0 to 1.
    pub loss: f64,
    pub delay: Duration,
    /// The bytes that have been sent since it was last set.
    pub sent: usize,
}

pub struct Wire {
    devices: Vec<File>,
    paths: Mutex<Vec<Vec<Path>>>,
}

impl Wire {
    /// Makes the devices `wire0` and up, in this namespace.
    pub fn lay(machines: usize) -> Result<Arc<Self>> {
        let devices =
            (0..machines).map(|machine| device(&format!("wire{machine}"))).collect::<io::Result<_>>();
        let paths = Mutex::new(vec![vec![Path::default(); machines]; machines]);
        Ok(Arc::new(Self { devices: devices.context("cannot make a device with /dev/net/tun")?, paths }))
    }

    /// The devices must be up.
    pub fn start(self: &Arc<Self>) {
        for from in 0..self.devices.len() {
            let (hold, held) = mpsc::channel();
            let reader = self.clone();
            let writer = self.clone();
            std::thread::spawn(move || reader.carry(from, &hold));
            std::thread::spawn(move || {
                for (due, to, packet) in held {
                    std::thread::sleep(due.saturating_duration_since(Instant::now()));
                    let _ = (&writer.devices[to]).write(&packet);
                }
            });
        }
    }

    fn carry(&self, from: Machine, hold: &mpsc::Sender<(Instant, Machine, Vec<u8>)>) {
        let mut buffer = vec![0; 1 << 16];
        while let Ok(length) = (&self.devices[from]).read(&mut buffer) {
            let packet = &buffer[..length];
            let is_ipv4 = packet.first().is_some_and(|first| first >> 4 == 4);
            let to = packet.get(19).and_then(|last| usize::from(*last).checked_sub(1));
            let Some(to) = to.filter(|to| is_ipv4 && *to < self.devices.len()) else { continue };
            let path = {
                let path = &mut self.paths.lock()[from][to];
                path.sent += length;
                *path
            };
            match path {
                Path { loss, .. } if rand::random_bool(loss) => {}
                Path { delay: Duration::ZERO, .. } => drop((&self.devices[to]).write(packet)),
                Path { delay, .. } => drop(hold.send((Instant::now() + delay, to, packet.to_vec()))),
            }
        }
    }

    /// Applies `path`, in both directions, between each of `these` and each of `those`.
    pub fn set(&self, these: &[Machine], those: &[Machine], path: Path) {
        let mut paths = self.paths.lock();
        for (&one, &other) in these.iter().flat_map(|one| those.iter().map(move |other| (one, other))) {
            paths[one][other] = path;
            paths[other][one] = path;
        }
    }

    pub fn mend(&self) {
        self.paths.lock().iter_mut().for_each(|paths| paths.fill(Path::default()));
    }

    pub fn sent(&self, from: Machine, to: Machine) -> usize {
        self.paths.lock()[from][to].sent
    }
}

#[allow(unsafe_code)]
fn device(name: &str) -> io::Result<File> {
    /// `TUNSETIFF`, and `IFF_TUN | IFF_NO_PI`.
    const ATTACH: u32 = 0x4004_54ca;
    const BARE_PACKETS: u16 = 0x1001;
    let file = File::options().read(true).write(true).open("/dev/net/tun")?;
    // A `struct ifreq`: the name, and then the flags.
    let mut request = [0u8; 40];
    request[..name.len()].copy_from_slice(name.as_bytes());
    request[16..18].copy_from_slice(&BARE_PACKETS.to_ne_bytes());
    // SAFETY: the descriptor is open, and the kernel reads and writes only the 40 bytes that `request` has.
    match unsafe { libc::ioctl(file.as_raw_fd(), ATTACH as _, request.as_mut_ptr()) } {
        0 => Ok(file),
        _ => Err(io::Error::last_os_error()),
    }
}
