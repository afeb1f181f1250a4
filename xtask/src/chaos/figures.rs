//! How long faults held writes up.

use clap::ValueEnum;

use super::faults::Fault;
use super::history::{Episode, History, Kind, Operation};

/// A table in Markdown, of each fault that `histories` have seen out.
pub fn table(histories: &[History]) -> String {
    let mut lines = vec!["| Fault | Runs | Longest pause in writes on the other hosts | All serve again, after it ends |\n|---|---|---|---|".to_owned()];
    for fault in Fault::value_variants() {
        let episodes = histories
            .iter()
            .flat_map(|history| history.episodes.iter().map(move |episode| (history, episode)));
        let episodes: Vec<_> =
            episodes.filter(|(_, episode)| episode.fault == *fault && episode.settled != u64::MAX).collect();
        let column = |figure: fn(&History, &Episode) -> Option<u64>| {
            let mut times: Vec<u64> =
                episodes.iter().filter_map(|(history, episode)| figure(history, episode)).collect();
            times.sort();
            let worst = times.last().map(|worst| (times[times.len() / 2] as f64 / 1e3, *worst as f64 / 1e3));
            worst.map_or("None go on".to_owned(), |(median, worst)| {
                format!("{median:.1} s, at worst {worst:.1} s")
            })
        };
        if !episodes.is_empty() {
            lines.push(format!(
                "| {} | {} | {} | {} |",
                fault.describe(),
                episodes.len(),
                column(pause),
                column(recovery)
            ));
        }
    }
    lines.join("\n")
}

fn successes(history: &History, host: usize, kind: Kind) -> impl Iterator<Item = &Operation> {
    history
        .operations
        .iter()
        .filter(move |done| (done.host, done.kind) == (host, kind) && done.outcome.is_ok())
}

/// The longest time without an acknowledged write, on any host that was meant to go on.
fn pause(history: &History, episode: &Episode) -> Option<u64> {
    let longest = |host: usize| {
        let times = successes(history, host, Kind::Write).map(|done| done.ended);
        let times: Vec<u64> = [episode.began]
            .into_iter()
            .chain(times.filter(|time| (episode.began..episode.settled).contains(time)))
            .collect();
        times.windows(2).map(|pair| pair[1] - pair[0]).max()
    };
    let others = episode
        .fault
        .survivors(episode.victim)
        .into_iter()
        .filter(|host| !episode.fault.ends_host() || *host != episode.victim);
    others.filter_map(longest).max()
}

/// The time until every host has served a new call of each kind.
fn recovery(history: &History, episode: &Episode) -> Option<u64> {
    let first = |(host, kind): (usize, Kind)| {
        Some(successes(history, host, kind).find(|done| done.began > episode.ended)?.ended - episode.ended)
    };
    (0..3)
        .flat_map(|host| [Kind::Local, Kind::Write, Kind::Relayed].map(|kind| (host, kind)))
        .filter_map(first)
        .max()
}
