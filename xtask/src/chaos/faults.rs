//! What can go wrong, and how to bring it about.

use std::fs::{self, File};
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::ValueEnum;
use rand::RngExt;
use rand::rngs::Xoshiro256PlusPlus as Dice;
use serde::{Deserialize, Serialize};

use super::application::Application;
use super::rig::Program::{Host, Hub, Leaf};
use super::rig::{HOSTS, HUBS, REGISTRY, Rig, until};
use super::wire::{Machine, Path};

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
pub enum Fault {
    HubKilled,
    HubFrozen,
    HubEmptied,
    HubFull,
    HubCutOff,
    AllHubsKilled,
    LeafKilled,
    LeafFrozen,
    LeafCutOff,
    Partition,
    Loss,
    Delay,
    ClockOff,
    ClockFarOff,
    HostKilled,
    HostKilledInPull,
    HostKilledInUpdate,
    HostBeforeNats,
}

use Fault::*;

const CUT: Path = Path { loss: 1.0, delay: Duration::ZERO, sent: 0 };

impl Fault {
    pub fn describe(self) -> &'static str {
        match self {
            HubKilled => "One of three hub nodes is killed",
            HubFrozen => "One is frozen",
            HubEmptied => "One is killed, and comes back with an empty store",
            HubFull => "One runs out of disk",
            HubCutOff => "One loses its network",
            AllHubsKilled => "All three are killed",
            LeafKilled => "A host's leaf node is killed",
            LeafFrozen => "It is frozen",
            LeafCutOff => "It is cut off from the hub",
            Partition => "A host and a hub node are parted from the rest",
            Loss => "5% of all packets are lost",
            Delay => "All packets take 50 ms",
            ClockOff => "A host starts again with its clock 90 s off",
            ClockFarOff => "The same, 10 minutes off",
            HostKilled => "A host is killed amid writes",
            HostKilledInPull => "A host is killed while it pulls an image",
            HostKilledInUpdate => "A host is killed during an update",
            HostBeforeNats => "A host starts before its leaf node",
        }
    }

    /// Whether the victim's host is itself stopped, and so cannot serve even local calls.
    pub fn ends_host(self) -> bool {
        matches!(
            self,
            ClockOff | ClockFarOff | HostKilled | HostKilledInPull | HostKilledInUpdate | HostBeforeNats
        )
    }

    /// The hosts through which writes must succeed while the fault lasts.
    pub fn survivors(self, victim: usize) -> Vec<usize> {
        let survives = |host: &usize| match self {
            AllHubsKilled => false,
            HubKilled | HubFrozen | HubEmptied | HubFull | HubCutOff | Loss | Delay | ClockOff
            | ClockFarOff => true,
            _ => *host != victim,
        };
        (0..3).filter(survives).collect()
    }

    pub fn inject(
        self,
        victim: usize,
        rig: &mut Rig,
        application: &mut Application,
        dice: &mut Dice,
    ) -> Result<()> {
        let all = [HUBS, HOSTS].concat();
        let other = (victim + 1) % 3;
        let part = |these: &[Machine]| {
            let those: Vec<Machine> =
                all.iter().copied().filter(|machine| !these.contains(machine)).collect();
            rig.wire.set(these, &those, CUT);
        };
        match self {
            HubKilled => rig.kill(Hub(victim)),
            HubFrozen => rig.signal(Hub(victim), "STOP")?,
            HubEmptied => {
                rig.kill(Hub(victim));
                fs::remove_dir_all(Rig::disk(victim).join("store"))?;
            }
            HubFull => {
                let filled = std::io::copy(
                    &mut std::io::repeat(1),
                    &mut File::create(Rig::disk(victim).join("filler"))?,
                );
                ensure!(
                    filled.is_err_and(|error| error.kind() == std::io::ErrorKind::StorageFull),
                    "the disk is not full"
                );
            }
            HubCutOff => part(&[HUBS[victim]]),
            AllHubsKilled => (0..3).for_each(|hub| rig.kill(Hub(hub))),
            LeafKilled => rig.kill(Leaf(victim)),
            LeafFrozen => rig.signal(Leaf(victim), "STOP")?,
            LeafCutOff => part(&[HOSTS[victim]]),
            Partition => part(&[HUBS[victim], HOSTS[victim]]),
            Loss => rig.wire.set(&all, &all, Path { loss: 0.05, ..Path::default() }),
            Delay => rig.wire.set(&all, &all, Path { delay: Duration::from_millis(50), ..Path::default() }),
            ClockOff | ClockFarOff => {
                rig.kill(Host(victim));
                rig.skew = if self == ClockOff { 90 } else { 600 } * if dice.random() { 1 } else { -1 };
                rig.spawn(Host(victim))?;
                until("the doctor to find the clock", || {
                    let found = rig.operator.command(other, "doctor").output()?.stdout;
                    ensure!(
                        String::from_utf8_lossy(&found).contains("clocks: the clock of"),
                        "it finds nothing"
                    );
                    Ok(())
                })?;
            }
            HostKilled => rig.kill(Host(victim)),
            HostKilledInPull => {
                application.prepare_update()?;
                rig.wire.set(
                    &[REGISTRY],
                    &[HOSTS[victim]],
                    Path { delay: Duration::from_millis(300), ..Path::default() },
                );
                application.deploy(other)?;
                until("the pull to begin", || {
                    ensure!(
                        rig.wire.sent(REGISTRY, HOSTS[victim]) > 20_000,
                        "no part of the module has been sent"
                    );
                    Ok(())
                })?;
                rig.kill(Host(victim));
            }
            HostKilledInUpdate => {
                application.prepare_update()?;
                application.deploy(other)?;
                std::thread::sleep(Duration::from_millis(dice.random_range(0..2500)));
                rig.kill(Host(victim));
            }
            HostBeforeNats => {
                rig.kill(Host(victim));
                rig.kill(Leaf(victim));
                rig.spawn(Host(victim))?;
            }
        }
        Ok(())
    }

    /// Takes the fault away, and starts again what it ended, as a service manager would.
    pub fn remove(self, victim: usize, rig: &mut Rig) -> Result<()> {
        match self {
            HubFrozen => rig.signal(Hub(victim), "CONT")?,
            LeafFrozen => rig.signal(Leaf(victim), "CONT")?,
            HubFull => {
                // NATS turns its JetStream off when the disk is full, and only a restart turns it on.
                rig.kill(Hub(victim));
                fs::remove_file(Rig::disk(victim).join("filler"))?;
            }
            ClockOff | ClockFarOff => rig.kill(Host(victim)),
            _ => {}
        }
        rig.skew = 0;
        rig.wire.mend();
        rig.revive()
    }
}
