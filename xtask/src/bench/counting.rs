//! What metrics cost, beside a `wash` that counts nothing.

use std::path::Path;

use anyhow::Result;

use super::Bench;
use super::goals::Goal;
use super::lattice::Lattice;
use super::wrk::Wrk;
use crate::guests;
use crate::shell::dist_wash;

/// How often both hosts are started anew, as one process may be luckier than another.
const STARTS: u16 = 10;

impl Bench {
    pub(super) fn counting(&self, scratch: &Path) -> Result<Vec<Goal>> {
        let Some(baseline) = &self.baseline else {
            println!("\nA wash that counts nothing is ABSENT; give one with --baseline");
            return Ok(Vec::new());
        };
        let hosts = [(dist_wash()?, "--metrics-address 127.0.0.1:0"), (baseline.canonicalize()?, "")];
        let compare = |(kind, flags): (&str, &str)| {
            let ratios = (0..STARTS).map(|_| self.pair(tempfile::tempdir_in(scratch)?.path(), &hosts, flags));
            let ratios = ratios.collect::<Result<Vec<f64>>>()?;
            let count = f64::from(STARTS);
            let mean = ratios.iter().sum::<f64>() / f64::from(STARTS);
            let error =
                (ratios.iter().map(|ratio| (ratio - mean).powi(2)).sum::<f64>() / (count - 1.0) / count)
                    .sqrt();
            println!(
                "\nMetrics cost {kind} instances {:.1}%, with a standard error of {:.1}",
                (1.0 - mean) * 100.0,
                error * 100.0
            );
            Ok(Goal::at_least(&format!("With metrics, to the baseline, {kind}"), mean, 0.97))
        };
        [("fresh", ""), ("warm", "--warm")].into_iter().map(compare).collect()
    }

    /// The ratio of what two hosts serve. The machine's speed drifts by more than they differ, so they take turns at going first.
    fn pair(&self, scratch: &Path, hosts: &[(impl AsRef<Path>, &str); 2], actor_flags: &str) -> Result<f64> {
        let wrk = Wrk::new(scratch, self.connections, "")?;
        let site = |index: usize| {
            let (program, flags) = &hosts[index];
            let lattice = Lattice::start_with(&scratch.join(index.to_string()), program.as_ref(), flags)?;
            let flags = format!("--count {} {actor_flags}", self.connections);
            anyhow::Ok((lattice.deploy(&guests::module("classic_echo"), "echo", &flags)?, lattice))
        };
        let sites = [site(0)?, site(1)?];
        let mut served = [0.0; 2];
        for index in [0, 1, 1, 0].repeat(self.rounds.into()) {
            served[index] += wrk.run(sites[index].0, "/", self.seconds)?.rate;
        }
        Ok(served[0] / served[1])
    }
}
