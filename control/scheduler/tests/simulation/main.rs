//! A seeded simulation of the planner among hosts that fail. Each seed must show:
//!
//! - **availability**: the last healthy copy of what is wanted is never stopped;
//! - **convergence**: once faults end, the hosts run what the manifests ask for;
//! - **stability**: from then on nothing moves, even under a new leader.
//!
//! `SEEDS=7 cargo test -p espalier-scheduler --test simulation` replays one seed, and `SEEDS=0..9000` searches.

mod faults;
mod host;
mod invariants;
mod lattice;
mod manifest;
mod random;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use espalier_protocol::app::Phase;
use espalier_scheduler::Action;

use self::faults::APPS;
use self::lattice::{INJECTED, Lattice, TICKS_PER_SECOND};
use self::manifest::{MISSING, STORE, ZONES, key};

const MAX_BACKOFF: Duration = Duration::from_secs(30);

#[test]
fn applications_stay_available_converge_and_stay_put() {
    // As many as fit in a few seconds. These include rare cases, such as a sole copy that has to move.
    let given = std::env::var("SEEDS").unwrap_or("20..45".to_owned());
    let seeds: Vec<u64> = match given.split_once("..") {
        Some((from, to)) => (from.parse().unwrap()..to.parse().unwrap()).collect(),
        None => vec![given.parse().unwrap()],
    };
    std::thread::scope(|scope| {
        for half in seeds.chunks(seeds.len().div_ceil(2)) {
            scope.spawn(|| half.iter().for_each(|seed| drop(simulate(*seed))));
        }
    });
}

#[test]
fn a_seed_replays_exactly() {
    assert_eq!(simulate(1), simulate(1));
}

#[test]
fn a_leaving_host_waits_while_every_other_copy_traps() {
    simulate(1009);
}

#[test]
fn a_surplus_or_leaving_copy_outlasts_a_swap_that_is_not_yet_reported() {
    simulate(1326);
    simulate(1357);
}

/// Gives the steps, or panics with them.
fn simulate(seed: u64) -> Vec<String> {
    let mut lattice = Lattice::new(seed);
    let verdict = catch_unwind(AssertUnwindSafe(|| run(&mut lattice))).unwrap_or(Err("a panic".to_owned()));
    if let Err(why) = verdict {
        panic!("{}\nSEEDS={seed} fails at tick {}: {why}", lattice.steps.join("\n"), lattice.tick);
    }
    lattice.steps
}

fn run(lattice: &mut Lattice) -> Result<(), String> {
    ZONES.into_iter().for_each(|zone| lattice.join(zone));
    APPS.into_iter().for_each(|app| lattice.deploy(app));
    for _ in 0..30 * TICKS_PER_SECOND {
        lattice.disturb();
        lattice.step()?;
    }
    lattice.has_faults = false;
    lattice.log("faults end".to_owned());
    // A version that has nowhere to run would rightly wait for ever.
    for zone in &ZONES[..2] {
        if lattice.staying().all(|(_, host)| host.zone != *zone) {
            lattice.join(zone);
        }
    }
    converge(lattice)?;
    // Work moves back to a host that refused it only after a pause.
    lattice.now += MAX_BACKOFF;
    converge(lattice)?;
    stay_put(lattice, |_| false)?;
    lattice.change_leader();
    // A new leader does not know which copy of a shared provider was whose, and may find that fewer will do.
    stay_put(
        lattice,
        |action| matches!(action, Action::StopProvider(stop) if stop.provider_ref == key(STORE)),
    )
}

fn converge(lattice: &mut Lattice) -> Result<(), String> {
    let mut quiet = 0;
    for _ in 0..120 * TICKS_PER_SECOND {
        lattice.step()?;
        redeploy_what_faults_undid(lattice);
        let is_busy = !lattice.in_flight.is_empty()
            || !lattice.leader.membership.is_known()
            || lattice.leader.membership.has_silence()
            || lattice.apps.values().any(|app| app.state.status.status.phase == Phase::Reconciling);
        quiet = if is_busy || lattice.check_converged().is_err() { 0 } else { quiet + 1 };
        if quiet == TICKS_PER_SECOND {
            return Ok(());
        }
    }
    Err(format!("convergence: {}", lattice.check_converged().err().unwrap_or("it stays busy".to_owned())))
}

/// A rollout whose commands keep failing is undone until an operator asks again.
fn redeploy_what_faults_undid(lattice: &mut Lattice) {
    for name in APPS {
        let app = &lattice.apps[name];
        let is_undone = app.state.status.generation == app.record.generation
            && app.state.failure.as_ref().is_some_and(|why| why.contains(INJECTED));
        if let Some(latest) = lattice.orders[name].last().filter(|_| is_undone) {
            lattice.order(name, latest.clone());
        }
    }
}

/// Forces passes for longer than the planner remembers anything.
fn stay_put(lattice: &mut Lattice, is_excused: fn(&Action) -> bool) -> Result<(), String> {
    let mut prepared = Vec::new();
    for _ in 0..10 {
        lattice.now += MAX_BACKOFF / 3;
        lattice.leader.has_news = true;
        for action in lattice.step()? {
            match &action {
                _ if is_excused(&action) => {}
                // The image may yet be pushed.
                Action::Prepare(_, request) if request.reference.ends_with(MISSING) => {}
                // A new leader does not know which standbys are ready. Each application may ask once.
                Action::Prepare(..)
                    if prepared.iter().filter(|earlier| **earlier == action).count() < APPS.len() =>
                {
                    prepared.push(action)
                }
                _ => return Err(format!("stability: {action}")),
            }
        }
    }
    lattice.check_converged().map_err(|why| format!("stability: {why}"))
}
