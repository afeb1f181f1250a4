//! One run: each fault in turn, under load, with a full recovery between them.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use rand::rngs::Xoshiro256PlusPlus as Dice;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use super::application::Application;
use super::bank::{self, Books};
use super::faults::Fault;
use super::history::{self, Episode, History, Kind, View};
use super::load::{self, Load};
use super::rig::{HUBS, MONITOR_PORT, Operator, Rig, until};

/// A setting that is written after all others. A host answers from its own copy, which has the rest once it has this.
const LAST_WORD: u64 = 0;

struct Trial {
    rig: Rig,
    application: Application,
    load: Load,
    dice: Dice,
    episodes: Vec<Episode>,
}

pub fn run(rig: Rig, seed: u64, mut faults: Vec<Fault>, count: usize) -> Result<()> {
    let operator = rig.operator.clone();
    let mut dice = Dice::seed_from_u64(seed);
    if faults.is_empty() {
        faults = Fault::value_variants().to_vec();
    }
    faults.shuffle(&mut dice);
    faults.truncate(count);
    let application = Application::start(operator.clone())?;
    bank::open(&operator)?;
    let mut trial = Trial {
        rig,
        application,
        load: Load::start(operator.clone(), &[Kind::Transfer]),
        dice,
        episodes: Vec::new(),
    };
    let outcome = trial.settle(0).and_then(|()| {
        faults
            .into_iter()
            .try_for_each(|fault| trial.undergo(fault, seed).with_context(|| format!("{fault:?}")))
    });
    finish(
        &operator,
        trial.load,
        History {
            episodes: trial.episodes,
            stuck: outcome.err().map(|error| format!("{error:#}")),
            ..History::default()
        },
    )
    .map(drop)
}

/// Stops the load, reads what is there, and stores the whole `history`.
pub fn finish(operator: &Operator, load: Load, mut history: History) -> Result<History> {
    history.operations = load.stop();
    let view = |host: usize| {
        let settings = operator.ask(host, "config get settings")?;
        let settings =
            settings["values"].as_object().context("it has no values")?.keys().map(|id| id.parse());
        let settings: BTreeSet<u64> = settings.collect::<Result<_, _>>()?;
        ensure!(settings.contains(&LAST_WORD), "the host {host} is behind");
        let mut links = operator.ask(host, "get links")?["links"].take();
        links.as_array_mut().into_iter().flatten().for_each(|link| drop(link["status"].take()));
        Ok(View { lists: load::lists(host)?, settings, links })
    };
    let written =
        until("the last write", || operator.ask(0, &format!("config put settings {LAST_WORD}=set")));
    match written.and_then(|_| (0..3).map(|host| until("the last reading", || view(host))).collect()) {
        Ok(views) => history.views = views,
        Err(error) => drop(history.stuck.get_or_insert(format!("{error:#}"))),
    }
    if history.operations.iter().any(|done| done.kind == Kind::Transfer) {
        match Books::read(operator) {
            Ok(books) => history.books = Some(books),
            Err(error) => drop(history.stuck.get_or_insert(format!("{error:#}"))),
        }
    }
    std::fs::write(operator.directory.join(history::FILE), serde_json::to_vec(&history)?)?;
    Ok(history)
}

impl Trial {
    fn undergo(&mut self, fault: Fault, seed: u64) -> Result<()> {
        let victim = self.dice.random_range(0..3);
        let length = Duration::from_millis(self.dice.random_range(500..8000));
        let mut episode =
            Episode { fault, victim, began: self.load.now(), ended: u64::MAX, settled: u64::MAX };
        let mut undergo = || {
            fault.inject(victim, &mut self.rig, &mut self.application, &mut self.dice)?;
            std::thread::sleep(length);
            // A host whose clock is far off cannot exchange calls with the others.
            let kinds = [Kind::Write, Kind::Relayed];
            let kinds = &kinds[..if fault == Fault::ClockFarOff { 1 } else { 2 }];
            let time = self.load.now();
            until("writes during the fault", || self.load.has_served(&fault.survivors(victim), kinds, time))?;
            episode.ended = self.load.now();
            fault.remove(victim, &mut self.rig)?;
            self.settle(self.load.now())?;
            episode.settled = self.load.now();
            eprintln!(
                "seed {seed}: {fault:?} {victim}, from {} to {} ms, settled at {}",
                episode.began, episode.ended, episode.settled
            );
            Ok(())
        };
        let outcome = undergo();
        self.episodes.push(episode);
        outcome
    }

    /// Returns once all has worked since `time`, and every replica has caught up.
    fn settle(&self, time: u64) -> Result<()> {
        let kinds = [Kind::Local, Kind::Write, Kind::Relayed, Kind::Read, Kind::Setting, Kind::Transfer];
        until("the lattice to recover", || self.load.has_served(&[0, 1, 2], &kinds, time))?;
        for hub in HUBS {
            until("a hub node to catch up", || load::get(hub, MONITOR_PORT, "healthz"))?;
        }
        self.application.settle()
    }
}
