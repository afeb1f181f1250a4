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

/// A lattice whose aggregate is started with `flags`.
fn accounts(home: &Path, flags: &str) -> Result<Lattice> {
    let (lattice, module) = (Lattice::start(home)?, root().join("wash-cli/guests/bank_account.wasm"));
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
        let (fresh, warm) =
            (accounts(&scratch.join("fresh"), "")?, accounts(&scratch.join("warm"), "--warm")?);
        let (empty, bare) = (Lattice::empty(&scratch.join("empty"))?, load_program("bare")?);
        let contender = |name: &str, mode: &'static str, lattice: &Lattice| {
            let (bare, port) = (&bare, lattice.nats_port.clone());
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
            self.race(&format!("Event sourcing, with {CALLERS} callers"), contenders)?;
        Ok(vec![Goal::at_least("Commands, to JetStream alone", ratio(ours, alone, |run| run.rate), 0.2)])
    }
}
