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

impl Bench {
    pub(super) fn commands(&self, scratch: &Path) -> Result<Vec<Goal>> {
        let (lattice, bare) = (Lattice::start(scratch)?, load_program("bare")?);
        let module = root().join("wash-cli/guests/bank_account.wasm");
        read(
            lattice.wash("claims sign --cap cosmonic:eventsourcing -n account -d account.wasm").arg(module),
        )?;
        for line in [
            "start actor account.wasm --count 128",
            "start provider eventsourcing",
            "link put account eventsourcing cosmonic:eventsourcing ROLE=aggregate NAME=account KEY=account",
        ] {
            read(&mut lattice.wash(line))?;
        }
        let contender = |name: &str, mode: &'static str, processes: Vec<u32>| {
            let (bare, port) = (&bare, &lattice.nats_port);
            let load = move |seconds: u16| {
                Run::read(&read(command(bare).args([mode, port, CALLERS, &seconds.to_string()]))?)
            };
            Some(Contender::new(name, processes, load))
        };
        let contenders = [
            contender("Commands, each to its outcome", "commands", lattice.processes()),
            contender("JetStream alone, each message to its ack", "publish", Vec::new()),
        ];
        let [ours, alone] = self.race(&format!("Event sourcing, with {CALLERS} callers"), contenders)?;
        Ok(vec![Goal::at_least("Commands, to JetStream alone", ratio(ours, alone, |run| run.rate), 0.2)])
    }
}
