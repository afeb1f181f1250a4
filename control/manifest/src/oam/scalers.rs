//! The traits `spreadscaler` and `daemonscaler`.

use crate::field::Field;
use crate::{Scaling, Spread, metadata};

pub(super) fn read(properties: &Field<'_>, is_daemon: bool) -> Scaling {
    properties.expect(&["instances", "replicas", "spread"], &[]);
    let count = match (properties.get("instances"), properties.get("replicas")) {
        (Some(_), Some(replicas)) => {
            replicas.error("it is the older name of instances; remove one");
            None
        }
        (None, None) if !is_daemon => properties.need("instances", "1"),
        (instances, replicas) => instances.or(replicas),
    };
    let items = properties.list("spread");
    let mut spreads = Vec::<Spread>::new();
    let limit = &properties.limits().spreads;
    if items.len() > limit.get() {
        properties.error(format!("it has more spreads than {limit}; give their hosts a label in common"));
    }
    for item in items.iter().take(limit.get()) {
        let known = &["name", "requirements", "weight"][..if is_daemon { 2 } else { 3 }];
        item.expect(known, &[("weight", "a daemon runs on every host that matches")]);
        spreads.push(Spread {
            name: metadata::part_name(item, |name| spreads.iter().any(|other| other.name == name)),
            requirements: item.strings("requirements"),
            weight: item.get("weight").and_then(|weight| weight.number()).unwrap_or(100),
        });
    }
    Scaling { count: count.and_then(|count| count.number()).unwrap_or(1), is_daemon, each: 1, spreads }
}
