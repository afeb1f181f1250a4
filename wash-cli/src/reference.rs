//! The pages of the manual that are made from the code. These tests fail if one is stale, and `cargo xtask docs` writes them.

use std::collections::BTreeMap;
use std::path::Path;

use clap::{Arg, Command, CommandFactory};

use crate::cli::Cli;

/// A flag that more commands than this have is listed once.
const MAX_REPEATS: usize = 12;
const FLAGS_HEAD: &str = "| Flag or argument | Variable | Default | Meaning |\n|---|---|---|---|\n";

fn check(page: &str, text: &str) {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs/reference").join(page);
    let text = format!("<!-- `cargo xtask docs` writes this page from the code. -->\n\n{text}");
    if std::env::var_os("UPDATE_DOCS").is_some() {
        std::fs::write(&path, &text).unwrap();
    }
    assert!(std::fs::read_to_string(path).unwrap() == text, "{page} is stale: run `cargo xtask docs`");
}

/// `text` as it must be written to stay text in a Markdown table.
fn escaped(text: impl ToString) -> String {
    let text = text.to_string().replace('\n', " ").replace('|', "\\|");
    let pieces = text.split('`').zip([false, true].into_iter().cycle());
    let escape = |(piece, is_code): (&str, bool)| match is_code {
        true => format!("`{piece}`"),
        false => piece.replace('<', "\\<").replace('*', "\\*"),
    };
    pieces.map(escape).collect()
}

fn row(argument: &Arg) -> String {
    let code = |text: &std::ffi::OsStr| format!("`{}`", text.display());
    let short = argument.get_short().map(|short| format!("-{short}, ")).unwrap_or_default();
    let variable = argument.get_env().map(code).unwrap_or_default();
    let defaults = argument.get_default_values().iter().filter(|_| argument.get_action().takes_values());
    let default = Vec::from_iter(defaults.map(|value| code(value))).join(", ");
    let choices = argument
        .get_possible_values()
        .into_iter()
        .filter(|value| !value.is_hide_set() && argument.get_action().takes_values());
    let choices: String = choices.map(|value| format!(" `{}`", value.get_name())).collect();
    let help = escaped(argument.get_help().map(ToString::to_string).unwrap_or_default());
    let help = if choices.is_empty() { help } else { format!("{help}. One of{choices}") };
    format!("| {} | {variable} | {default} | {help} |\n", escaped(format!("`{short}{argument}`")))
}

/// Every command that can be run, by its whole name. `wash ctl` only repeats others.
fn leaves<'a>(command: &'a Command, name: String, found: &mut Vec<(String, &'a Command)>) {
    if !command.is_subcommand_required_set() {
        found.push((name.clone(), command));
    }
    for inner in command
        .get_subcommands()
        .filter(|inner| !inner.is_hide_set() && !["help", "ctl"].contains(&inner.get_name()))
    {
        leaves(inner, format!("{name} {}", inner.get_name()), found);
    }
}

#[test]
fn the_page_of_flags_is_current() {
    let mut tree = Cli::command();
    tree.build();
    let mut commands = Vec::new();
    leaves(&tree, "wash".to_owned(), &mut commands);
    let rows = |command: &Command| -> Vec<String> {
        command
            .get_arguments()
            .filter(|argument| !argument.is_hide_set() && argument.get_id() != "help")
            .map(row)
            .collect()
    };
    let mut users: BTreeMap<String, Vec<&str>> = BTreeMap::new();
    for (name, command) in &commands {
        rows(command).into_iter().for_each(|row| users.entry(row).or_default().push(name));
    }
    // Flags that the same commands have form a group, which is named for its first.
    let mut groups: Vec<(&Vec<&str>, String, String)> = Vec::new();
    let mut sections = String::new();
    for (name, command) in &commands {
        let (shared, own): (Vec<_>, Vec<_>) =
            rows(command).into_iter().partition(|row| users[row].len() > MAX_REPEATS && row.contains("--"));
        for row in shared.into_iter().filter(|row| users[row][0] == name) {
            let flag = row.split_once("--").unwrap().1.split([' ', '`', '[']).next().unwrap().to_owned();
            match groups.iter_mut().find(|(commands, ..)| **commands == users[&row]) {
                Some((.., rows)) => *rows += &row,
                None => groups.push((&users[&row], flag, row)),
            }
        }
        sections += &format!("\n## {name}\n\n{}.", escaped(command.get_about().unwrap()));
        let links = (groups.iter().zip(1..))
            .filter(|((users, ..), _)| users.contains(&&**name) && users.len() < commands.len());
        let links =
            Vec::from_iter(links.map(|((_, flag, _), number)| format!("[`--{flag}`](#group-{number})")));
        if !links.is_empty() {
            sections +=
                &format!(" It also takes the shared flags that are listed with {}.", links.join(", "));
        }
        sections +=
            &if own.is_empty() { "\n".to_owned() } else { format!("\n\n{FLAGS_HEAD}{}", own.concat()) };
    }
    let groups: String = groups
        .iter()
        .zip(1..)
        .map(|((.., rows), number)| format!("\n### Group {number}\n\n{FLAGS_HEAD}{rows}"))
        .collect();
    let opening = "# Flags\n\nThis page lets you look up the flags of every command, with their environment variables and defaults. \
        Each command prints its own:\n\n```sh\nwash app deploy --help\n```\n\nEvery command also takes `--output json`, and a flag for \
        each of the [limits](limits.md). The flags that many commands have are listed once, under [Shared flags](#shared-flags).\n";
    check("flags.md", &format!("{opening}{sections}\n## Shared flags\n{groups}"));
}

#[test]
fn the_page_of_link_values_is_current() {
    let mut text = "# Link values\n\nThis page lets you look up the settings that a [link](../learn/concepts.md#link) can give each built-in \
        provider. `wash` prints the same:\n\n```sh\nwash get providers --describe httpserver\n```\n\nA name may be written in any case. \
        `wash app validate` and `wash link put` warn of a value that is unknown or malformed. A value that comes from a named \
        configuration or a secret is checked by the host that serves the link.\n".to_owned();
    for provider in crate::capabilities().providers() {
        let rows =
            provider.values.iter().map(|value| format!("| `{}` | {} |\n", value.name, escaped(value.help)));
        text += &format!(
            "\n## {}\n\n{}. It serves the contract `{}`.\n\n",
            provider.name, provider.about, provider.contract.id
        );
        text += &format!("| Value | Meaning |\n|---|---|\n{}", rows.collect::<String>());
    }
    check("link-values.md", &text);
}
