//! The built example actors, which the demo, the tests and the manual use, and
//! the fingerprint that says what they were built from.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::guests;
use crate::shell::{root, sha256};

const EMBEDDED: [&str; 10] = [
    "hello",
    "greeter",
    "chat_http",
    "chat_nats",
    "chat_api",
    "chat_chatlog",
    "bank_account",
    "bank_transfer",
    "bank_balances",
    "bank_http",
];
const DESTINATION: &str = "wash-cli/guests";
const SOURCES: [&str; 3] = ["examples", "interfaces/actor", "interfaces/contracts"];

pub fn rebuild() -> Result<()> {
    guests::build("examples", &[])?;
    for name in EMBEDDED {
        let file = format!("{name}.wasm");
        fs::write(root().join(DESTINATION).join(&file), fs::read(guests::module(name))?)?;
    }
    Ok(fs::write(root().join(DESTINATION).join("fingerprint"), fingerprint()?)?)
}

/// A digest of the modules and of all that goes into them. Compilers differ, so building again and
/// comparing would not do.
fn fingerprint() -> Result<String> {
    let mut files: Vec<PathBuf> =
        EMBEDDED.iter().map(|name| root().join(DESTINATION).join(format!("{name}.wasm"))).collect();
    for directory in SOURCES {
        collect(&root().join(directory), &mut files)?;
    }
    files.sort();
    let line = |file: &PathBuf| {
        Ok(format!("{} {}\n", sha256(&fs::read(file)?), file.strip_prefix(root())?.display()))
    };
    Ok(sha256(files.iter().map(line).collect::<Result<String>>()?.as_bytes()) + "\n")
}

fn collect(directory: &Path, files: &mut Vec<PathBuf>) -> Result<()> {
    for entry in fs::read_dir(directory)? {
        let path = entry?.path();
        let is_other =
            ["target", crate::components::DIRECTORY, "embedded-host"].iter().any(|name| path.ends_with(name));
        if path.is_dir() && !is_other {
            collect(&path, files)?;
        } else if path
            .extension()
            .is_some_and(|extension| ["rs", "toml", "lock", "html"].iter().any(|known| extension == *known))
        {
            files.push(path);
        }
    }
    Ok(())
}

#[test]
fn the_embedded_examples_are_not_stale() {
    let recorded = fs::read_to_string(root().join(DESTINATION).join("fingerprint")).unwrap();
    assert_eq!(
        recorded,
        fingerprint().unwrap(),
        "the examples or the SDK changed: run `cargo xtask examples`"
    );
}
