//! What a second host costs a call, and what it adds.

use std::fs::File;
use std::path::Path;

use anyhow::Result;

use super::Bench;
use super::goals::Goal;
use super::lattice::Lattice;
use super::race::{Contender, Run, ratio};
use super::servers::{Server, load_program};
use super::wrk::Wrk;
use crate::shell::{command, dist_wash, read};
use crate::{components, guests};

/// How many calls the first actor makes to the second for each request, so that HTTP counts for little.
const CALLS: u32 = 200;
/// The width and height of the picture.
const SIDE: u32 = 512;

impl Bench {
    /// One warm actor calls another on a second host, beside NATS's own request and reply.
    pub(super) fn calls(&self, scratch: &Path) -> Result<Vec<Goal>> {
        let mut lattice = Lattice::start(scratch)?;
        let wrk = Wrk::new(scratch, self.connections, "")?;
        let probe = guests::module("probe");
        let flags = format!("--warm --count {}", self.connections);
        let port = lattice.deploy(&probe, "caller", &flags)?;
        lattice.add_host(None)?;
        lattice.add_actor(&probe, "callee", 1, &flags)?;
        let bare = load_program("bare")?;
        let nats_port = &lattice.nats_port;
        let callers = self.connections.to_string();
        let replier = Server::spawn(command(&bare).args(["reply", nats_port]), &scratch.join("bare.log"))?;

        let ours = |seconds| {
            let mut run = wrk.run(port, &format!("/many/{CALLS}/callee"), seconds)?;
            let calls = f64::from(CALLS);
            run.rate *= calls;
            run.p50 /= calls;
            run.p99 /= calls;
            Ok(run)
        };
        let theirs = |seconds: u16| {
            Run::read(&read(command(&bare).args(["request", nats_port, &callers, &seconds.to_string()]))?)
        };
        let contenders = [
            Contender::new(&format!("wash, warm (latency: mean of {CALLS})"), lattice.processes(), ours),
            Contender::new("NATS alone", vec![replier.id()], theirs),
        ];
        let [ours, theirs] = self.race("Calls between two hosts", contenders.map(Some))?;
        Ok(vec![Goal::at_least(
            "Calls between hosts, to NATS alone",
            ratio(ours, theirs, |run| run.rate),
            0.7,
        )])
    }

    /// The image service behind one HTTP server, on one host and on two, each held to a core.
    pub(super) fn spill_over(&self, scratch: &Path) -> Result<Vec<Goal>> {
        let images = components::build(&dist_wash()?, "images")?;
        let picture = scratch.join("picture.png");
        let mut encoder = png::Encoder::new(File::create(&picture)?, SIDE, SIDE);
        encoder.set_color(png::ColorType::Rgb);
        let pixels: Vec<u8> = (0..SIDE * SIDE)
            .flat_map(|place| [place % SIDE, place / SIDE, place / 97].map(|value| value as u8))
            .collect();
        encoder.write_header()?.write_image_data(&pixels)?;
        let wrk = Wrk::new(
            scratch,
            8,
            &format!("wrk.method = 'POST'\nwrk.body = io.open({picture:?}, 'rb'):read('*a')"),
        )?;

        let start = |cores: usize| {
            let mut lattice = Lattice::empty(&scratch.join(cores.to_string()))?;
            lattice.add_host(Some(0))?;
            read(&mut lattice.wash("start provider builtin://httpserver"))?;
            let port = lattice.deploy(&images, "images", "--count 2")?;
            for core in 1..cores {
                lattice.add_host(Some(core))?;
                read(&mut lattice.wash(&format!(
                    "start actor images.wasm --count 2 --host-id {}",
                    lattice.hosts[core].0
                )))?;
            }
            anyhow::Ok((lattice, port))
        };
        let lattices = [("One host", start(1)?), ("Two hosts", start(2)?)];
        let wrk = &wrk;
        let contenders = lattices.each_ref().map(|(name, (lattice, port))| {
            Contender::new(name, lattice.processes(), |seconds| wrk.run(*port, "/adjust?hue=30", seconds))
        });
        let [one, two] = self.race("Pictures adjusted", contenders.map(Some))?;
        Ok(vec![Goal::at_least("Two hosts by spill-over, to one", ratio(two, one, |run| run.rate), 1.7)])
    }
}
