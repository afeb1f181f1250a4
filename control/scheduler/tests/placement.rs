//! Seeded property tests of placement, against a search of every way to place.

use espalier_manifest::{Scaling, Spread};
use espalier_protocol::StringMap;
use espalier_scheduler::{Offer, Placement, place};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

/// A label for each bit.
fn labels(bits: u8) -> StringMap {
    (0..8).filter(|bit| bits >> bit & 1 == 1).map(|bit| (bit.to_string(), "yes".to_owned())).collect()
}

/// Spreads are their requirements and weight, and hosts their labels and what they run.
fn run(count: u32, is_daemon: bool, spreads: &[(u8, u32)], hosts: &[(u8, u32)], capacity: u32) -> Placement {
    let spreads = spreads.iter().map(|&(bits, weight)| Spread {
        name: String::new(),
        requirements: labels(bits),
        weight,
    });
    let all: Vec<StringMap> = hosts.iter().map(|(bits, _)| labels(*bits)).collect();
    let offers: Vec<Offer> =
        all.iter().zip(hosts).map(|(labels, &(_, running))| Offer { id: "", labels, running }).collect();
    place(&Scaling { count, is_daemon, each: 1, spreads: spreads.collect() }, &offers, capacity)
}

fn meets(host: u8, spread: u8) -> bool {
    host & spread == spread
}

/// The counts of every way to give each of `units`, which is its requirements, a host.
fn ways(units: &[u8], hosts: &[(u8, u32)], capacity: u32) -> Vec<Vec<u32>> {
    let Some((unit, rest)) = units.split_first() else { return vec![vec![0; hosts.len()]] };
    let mut all = Vec::new();
    for counts in ways(rest, hosts, capacity) {
        for host in (0..hosts.len()).filter(|host| meets(hosts[*host].0, *unit) && counts[*host] < capacity) {
            all.push(
                counts.iter().enumerate().map(|(other, count)| count + u32::from(other == host)).collect(),
            );
        }
    }
    all.sort();
    all.dedup();
    all
}

fn capacity() -> impl Strategy<Value = u32> {
    prop_oneof![Just(1), Just(u32::MAX)]
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn the_count_is_exact_and_only_on_hosts_that_match(
        count in prop_oneof![0..20u32, any::<u32>()], spreads in vec((0..8u8, any::<u32>()), 1..5),
        hosts in vec((0..8u8, 0..10u32), 0..8), capacity in capacity(),
    ) {
        let counts = run(count, false, &spreads, &hosts, capacity).counts;
        let is_allowed = |host: u8| spreads.iter().any(|spread| meets(host, spread.0));
        let room = hosts.iter().filter(|host| is_allowed(host.0)).count() as u64 * u64::from(capacity);
        prop_assert_eq!(counts.iter().map(|count| u64::from(*count)).sum::<u64>(), room.min(count.into()));
        prop_assert!(hosts.iter().zip(&counts).all(|(host, count)| *count <= capacity && (*count == 0 || is_allowed(host.0))));
    }

    #[test]
    fn spreads_follow_their_weights_whatever_runs(count in 0..100_000u32, zones in vec((1..1000u32, vec(0..50_000u32, 1..4)), 1..6)) {
        let spreads: Vec<(u8, u32)> = zones.iter().enumerate().map(|(zone, (weight, _))| (1 << zone, *weight)).collect();
        let hosts: Vec<(u8, u32)> = zones.iter().enumerate().flat_map(|(zone, (_, hosts))| hosts.iter().map(move |running| (1 << zone, *running))).collect();
        let counts = run(count, false, &spreads, &hosts, u32::MAX).counts;
        let total = spreads.iter().map(|spread| spread.1).sum::<u32>();
        for (zone, weight) in spreads {
            let got: u32 = hosts.iter().zip(&counts).filter(|(host, _)| host.0 == zone).map(|(_, count)| count).sum();
            prop_assert!((f64::from(got) - f64::from(count) * f64::from(weight) / f64::from(total)).abs() < 1.0);
        }
    }

    #[test]
    fn overlapping_spreads_each_get_their_own_units_and_as_few_as_possible_move(
        spreads in vec((0..4u8, 1..3u32), 1..4), hosts in vec((0..4u8, 0..4u32), 1..6), capacity in capacity(),
    ) {
        // With the count as the sum of the weights, each weight is that spread's share.
        let units: Vec<u8> = spreads.iter().flat_map(|&(bits, weight)| vec![bits; weight as usize]).collect();
        let Placement { counts, missing, .. } = run(units.len() as u32, false, &spreads, &hosts, capacity);
        let ways = ways(&units, &hosts, capacity);
        prop_assert_eq!(ways.is_empty(), missing.iter().any(|missing| *missing > 0));
        let kept = |counts: &Vec<u32>| hosts.iter().zip(counts).map(|(host, count)| host.1.min(*count)).sum::<u32>();
        if let Some(most) = ways.iter().map(kept).max() {
            prop_assert!(ways.contains(&counts));
            prop_assert_eq!(kept(&counts), most);
        }
    }

    #[test]
    fn what_is_placed_stays_also_when_a_host_goes(
        count in 0..40u32, spreads in vec((0..8u8, 0..5u32), 0..4), hosts in vec((0..8u8, 0..10u32), 1..8), capacity in capacity(),
    ) {
        let counts = run(count, false, &spreads, &hosts, capacity).counts;
        let settled: Vec<(u8, u32)> = hosts.iter().zip(&counts).map(|(host, count)| (host.0, *count)).collect();
        prop_assert_eq!(&run(count, false, &spreads, &settled, capacity).counts, &counts);
        let later = run(count, false, &spreads, &settled[1..], capacity);
        if later.missing.iter().all(|missing| *missing == 0) {
            prop_assert!(later.counts.iter().zip(&counts[1..]).all(|(now, before)| now >= before));
        }
    }

    #[test]
    fn new_work_is_even(count in any::<u32>(), hosts in 1..20usize) {
        let counts = run(count, false, &[], &vec![(0, 0); hosts], u32::MAX).counts;
        prop_assert!(counts.iter().all(|each| each.abs_diff(count / hosts as u32) <= 1));
    }

    #[test]
    fn a_daemon_is_on_each_matching_host_once(count in 0..5u32, spreads in vec((0..8u8, 0..5u32), 1..4), hosts in vec((0..8u8, 0..10u32), 0..8)) {
        let wanted: Vec<u32> = hosts.iter().map(|host| count * u32::from(spreads.iter().any(|spread| meets(host.0, spread.0)))).collect();
        prop_assert_eq!(run(count, true, &spreads, &hosts, u32::MAX).counts, wanted);
    }
}
