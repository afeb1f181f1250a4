//! `wash limits`, and a flag for each limit, which sets the default of this process.

use anyhow::Result;
use bytesize::ByteSize;
use clap::{Arg, ArgMatches, Args};
use espalier_protocol::limits::{self, Limit, Unit};
use serde_json::{Value, json};

use crate::output::{self, Report};

/// List the limits that every command takes a flag for, with their values
#[derive(Args)]
#[command(after_help = "Examples:\n  wash limits\n  wash host --max-body 16MiB --max-connections 50000")]
pub struct Limits {}

impl Limits {
    pub fn run(self) -> Result<Report> {
        let row = |limit: &&Limit| {
            [format!("--{}", limit.flag), limit.unit.show(limit.get()), limit.what.to_owned()]
        };
        let entry = |limit: &&Limit| json!({ "flag": limit.flag, "variable": variable(limit), "value": limit.get(), "what": limit.what });
        let text = format!(
            "{}\n\nEach has a variable too, such as WASMCLOUD_MAX_BODY. `wash host --help` has the limits of hosts alone.",
            output::list(["FLAG", "VALUE", "WHAT IT LIMITS"], limits::Limits::defaults().iter().map(row), "")
        );
        Ok(Report::new(
            text,
            json!({ "limits": limits::Limits::defaults().iter().map(entry).collect::<Value>() }),
        ))
    }
}

fn variable(limit: &Limit) -> String {
    format!("WASMCLOUD_{}", limit.flag.replace('-', "_").to_uppercase())
}

/// They are hidden, because every command's help would be mostly these.
pub fn flags() -> impl Iterator<Item = Arg> {
    limits::Limits::defaults().iter().map(|limit| {
        let read = |text: &str| match limit.unit {
            Unit::Bytes => text
                .parse::<ByteSize>()
                .map(|size| size.as_u64())
                .map_err(|_| "expected a size, such as 16MiB"),
            _ => text.parse::<u64>().map_err(|_| "expected a whole number"),
        };
        let variable: &'static str = variable(limit).leak();
        Arg::new(limit.flag)
            .long(limit.flag)
            .env(variable)
            .value_name("LIMIT")
            .value_parser(read)
            .global(true)
            .hide(true)
    })
}

pub fn apply(matches: &ArgMatches) -> Result<(), String> {
    limits::Limits::defaults()
        .iter()
        .try_for_each(|limit| matches.get_one(limit.flag).map_or(Ok(()), |value| limit.set(*value)))
}

#[test]
fn the_manual_has_each_limit_and_its_default() {
    let manual = include_str!("../../docs/reference/limits.md");
    for limit in limits::Limits::defaults() {
        let row = format!("| `--{}` | {} | {} |", limit.flag, limit.unit.show(limit.get()), limit.what);
        assert!(manual.contains(&row), "{row}");
    }
}
