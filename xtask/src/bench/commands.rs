//! Commands to the bank's accounts, beside JetStream alone.

use std::path::Path;

use anyhow::Result;

use super::Bench;
use super::goals::Goal;
use super::lattice::Lattice;
use super::race::{Contender, Run, ratio};
use super::servers::load_program;
use crate::shell::{command, read, root};

const CALLERS: &str = "512";

/// A lattice whose JetStream has `settings`, and whose aggregate is started with `flags`.
fn accounts(home: &Path, settings: &str, flags: &str) -> Result<Lattice> {
    let mut lattice = Lattice::on_jetstream(home, settings)?;
    let module = root().join("wash-cli/guests/bank_account.wasm");
    lattice.add_host(None)?;
    read(lattice.wash("claims sign --cap cosmonic:eventsourcing -n account -d account.wasm").arg(module))?;
    for line in [
        &format!("start actor account.wasm --count 128 {flags}"),
        "start provider eventsourcing",
        "link put account eventsourcing cosmonic:eventsourcing ROLE=aggregate NAME=account KEY=account",
    ] {
        read(&mut lattice.wash(line))?;
    }
    Ok(lattice)
}

impl Bench {
    pub(super) fn commands(&self, scratch: &Path) -> Result<Vec<Goal>> {
        let disks = [("unsynced", ""), ("synced", "sync_interval: always")];
        disks
            .into_iter()
            .map(|(name, settings)| self.commands_on(&scratch.join(name), name, settings))
            .collect()
    }

    fn commands_on(&self, scratch: &Path, disk: &str, settings: &str) -> Result<Goal> {
        let fresh = accounts(&scratch.join("fresh"), settings, "")?;
        let warm = accounts(&scratch.join("warm"), settings, "--warm")?;
        let empty = Lattice::on_jetstream(&scratch.join("empty"), settings)?;
        let bare = load_program("bare")?;
        let contender = |name: &str, mode: &'static str, lattice: &Lattice| {
            let bare = &bare;
            let port = lattice.nats_port.clone();
            let load = move |seconds: u16| {
                Run::read(&read(command(bare).args([mode, &port, CALLERS, &seconds.to_string()]))?)
            };
            Some(Contender::new(name, lattice.processes(), load))
        };
        let contenders = [
            contender("Commands, to fresh instances", "commands", &fresh),
            contender("Commands, to warm instances", "commands", &warm),
            contender("Their writes and deliveries, with no host", "relay", &empty),
            contender("JetStream alone, each message to its ack", "publish", &empty),
        ];
        let [ours, _, _, alone] =
            self.race(&format!("Event sourcing, {disk}, with {CALLERS} callers"), contenders)?;
        Ok(Goal::at_least(
            &format!("Commands, to JetStream alone, {disk}"),
            ratio(ours, alone, |run| run.rate),
            0.2,
        ))
    }
}
