//! How many units of one workload each host gets.
//!
//! Spreads may overlap, so this is a flow from spreads to hosts, in which each unit counts for one spread.

use std::cmp::Reverse;
use std::collections::VecDeque;

use espalier_manifest::{HOST_ID, Scaling, Spread};
use espalier_protocol::StringMap;

/// A host that could take some of a workload.
#[derive(Debug, Clone, Copy)]
pub struct Offer<'a> {
    /// Its key.
    pub id: &'a str,
    /// What spreads match against.
    pub labels: &'a StringMap,
    /// The units that it has now.
    pub running: u32,
}

impl Offer<'_> {
    /// Whether it has all that `spread` requires.
    pub fn meets(&self, spread: &Spread) -> bool {
        let has = |(name, value): (&String, &String)| match name.as_str() {
            HOST_ID => self.id == value,
            _ => self.labels.get(name) == Some(value),
        };
        spread.requirements.iter().all(has)
    }
}

/// Where a workload goes.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Placement {
    /// The units of each host.
    pub counts: Vec<u32>,
    /// The units that each spread has no room for. The hosts of other spreads take what they can of these.
    pub missing: Vec<u32>,
}

/// Shares out `scaling` among `hosts`, each of which can hold `capacity` units.
///
/// As many units as possible stay where they are. The rest go to the hosts with the fewest, and among those to
/// the first. A scaling with no spread counts as having one that every host meets.
pub fn place(scaling: &Scaling, hosts: &[Offer<'_>], capacity: u32) -> Placement {
    let anywhere = [Spread::default()];
    let spreads = if scaling.spreads.is_empty() { &anywhere[..] } else { &scaling.spreads };
    let mut matches: Vec<Vec<usize>> = spreads
        .iter()
        .map(|spread| (0..hosts.len()).filter(|host| hosts[*host].meets(spread)).collect())
        .collect();
    let is_allowed = |host: &usize| matches.iter().any(|of| of.binary_search(host).is_ok());
    let allowed: Vec<usize> = (0..hosts.len()).filter(is_allowed).collect();
    if scaling.is_daemon {
        let each = scaling.count.min(capacity);
        return Placement {
            counts: (0..hosts.len()).map(|host| if is_allowed(&host) { each } else { 0 }).collect(),
            missing: matches.iter().map(|hosts| if hosts.is_empty() { each } else { 0 }).collect(),
        };
    }

    // A last spread, over the hosts of all the others, takes what they have no room for.
    matches.push(allowed);
    let mut trial = Flow::new(&matches, hosts.len());
    let mut quotas = quotas(scaling.count, spreads);
    let missing: Vec<u32> =
        (0..spreads.len()).map(|spread| trial.fill(spread, quotas[spread], |_| capacity)).collect();
    quotas.iter_mut().zip(&missing).for_each(|(quota, missing)| *quota -= missing);
    let spare: u32 = missing.iter().sum();
    quotas.push(spare - trial.fill(spreads.len(), spare, |_| capacity));

    let mut flow = Flow::new(&matches, hosts.len());
    for (spread, quota) in quotas.iter_mut().enumerate() {
        *quota = flow.fill(spread, *quota, |host| hosts[host].running.min(capacity));
    }
    for (spread, quota) in quotas.into_iter().enumerate() {
        flow.fill(spread, quota, |_| capacity);
    }
    Placement { counts: flow.totals, missing }
}

/// Each spread's share of `count`. What rounding leaves goes to the largest remainders.
fn quotas(count: u32, spreads: &[Spread]) -> Vec<u32> {
    let has_weights = spreads.iter().any(|spread| spread.weight > 0);
    let weights: Vec<u64> =
        spreads.iter().map(|spread| if has_weights { spread.weight.into() } else { 1 }).collect();
    let total = weights.iter().sum::<u64>();
    let share = |spread: usize| u64::from(count) * weights[spread];
    let mut quotas: Vec<u32> = (0..spreads.len()).map(|spread| (share(spread) / total) as u32).collect();
    let mut order: Vec<usize> = (0..spreads.len()).collect();
    order.sort_by_key(|spread| Reverse(share(*spread) % total));
    for spread in order.into_iter().take((count - quotas.iter().sum::<u32>()) as usize) {
        quotas[spread] += 1;
    }
    quotas
}

struct Flow<'a> {
    /// The hosts of each spread.
    matches: &'a [Vec<usize>],
    /// By spread and then by host.
    units: Vec<Vec<u32>>,
    totals: Vec<u32>,
}

/// How a host can gain a unit: for this spread, which for that gives up one on this other host.
type AugmentingStep = (usize, Option<usize>);

impl<'a> Flow<'a> {
    fn new(matches: &'a [Vec<usize>], hosts: usize) -> Self {
        Self { matches, units: vec![vec![0; hosts]; matches.len()], totals: vec![0; hosts] }
    }

    /// Gives `spread` up to `left` more units, and says how many found no room. No host's total falls.
    fn fill(&mut self, spread: usize, mut left: u32, limit: impl Fn(usize) -> u32) -> u32 {
        while left > 0 {
            let ways = self.ways(spread);
            let open =
                || (0..ways.len()).filter(|host| ways[*host].is_some() && self.totals[*host] < limit(*host));
            let Some(host) = open().min_by_key(|host| self.totals[*host]) else { break };
            let path: Vec<(usize, AugmentingStep)> = std::iter::successors(Some(host), |host| ways[*host]?.1)
                .filter_map(|host| Some((host, ways[host]?)))
                .collect();
            // The emptiest host can rise this far without passing the level at which all will end.
            let step = (left / open().count() as u32).max(1).min(limit(host) - self.totals[host]);
            let movable = path.iter().filter_map(|(_, (spread, from))| Some(self.units[*spread][(*from)?]));
            let step = movable.fold(step, u32::min);
            for (to, (spread, from)) in path {
                self.units[spread][to] += step;
                from.into_iter().for_each(|from| self.units[spread][from] -= step);
            }
            self.totals[host] += step;
            left -= step;
        }
        left
    }

    /// For each host, the shortest way in which a further unit of `start` could end up raising it.
    fn ways(&self, start: usize) -> Vec<Option<AugmentingStep>> {
        let mut ways = vec![None; self.totals.len()];
        let mut is_queued = vec![false; self.matches.len()];
        let mut queue = VecDeque::from([(start, None)]);
        is_queued[start] = true;
        while let Some(way @ (spread, _)) = queue.pop_front() {
            for &host in &self.matches[spread] {
                if ways[host].is_some() {
                    continue;
                }
                ways[host] = Some(way);
                for (other, units) in self.units.iter().enumerate() {
                    if units[host] > 0 && !std::mem::replace(&mut is_queued[other], true) {
                        queue.push_back((other, Some(host)));
                    }
                }
            }
        }
        ways
    }
}
