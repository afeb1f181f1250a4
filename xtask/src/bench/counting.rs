//! What metrics cost, beside a `wash` that counts nothing.

use std::path::Path;

use anyhow::Result;

use super::Bench;
use super::goals::Goal;
use super::lattice::Lattice;
use super::race::{Contender, ratio};
use super::wrk::Wrk;
use crate::guests;
use crate::shell::release_wash;

impl Bench {
    pub(super) fn counting(&self, scratch: &Path) -> Result<Vec<Goal>> {
        let Some(baseline) = &self.baseline else {
            println!("\nA wash that counts nothing is ABSENT; give one with --baseline");
            return Ok(Vec::new());
        };
        let (ours, baseline, wrk) =
            (release_wash()?, baseline.canonicalize()?, Wrk::new(scratch, self.connections, "")?);
        let compare = |(kind, flags): (&str, &str)| {
            let site = |name: &'static str, program: &Path, host_flags: &str| {
                let lattice =
                    Lattice::start_with(&scratch.join(format!("{kind}-{name}")), program, host_flags)?;
                let port = lattice.deploy(
                    &guests::module("classic_echo"),
                    "echo",
                    &format!("--count {} {flags}", self.connections),
                )?;
                let (processes, wrk) = (lattice.processes(), &wrk);
                anyhow::Ok((
                    Some(Contender::new(name, processes, move |seconds| wrk.run(port, "/", seconds))),
                    lattice,
                ))
            };
            let (with, _counting) = site("metrics", &ours, "--metrics-address 127.0.0.1:0")?;
            let (without, _plain) = site("baseline", &baseline, "")?;
            let [with, without] =
                self.race(&format!("HTTP requests to {kind} instances"), [with, without])?;
            Ok(Goal::at_least(
                &format!("With metrics, to the baseline, {kind}"),
                ratio(with, without, |run| run.rate),
                0.97,
            ))
        };
        [("fresh", ""), ("warm", "--warm")].into_iter().map(compare).collect()
    }
}
