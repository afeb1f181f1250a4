//! The manual's Learn pages, run as they are written, and the links between all its pages.
//!
//! Every `sh` block is run in order, in one shell that has only loopback. One marked `background` runs until the next
//! has ended. A `text` block after one has lines that it must print, where `…` is any text. A `rust` block starts with
//! the name of a file that must hold it.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use crate::support::*;

const SEPARATOR: &str = "-- next block --";

fn docs() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs")
}

fn fits(line: &str, pattern: &str) -> bool {
    let squeezed = |text: &str| Vec::from_iter(text.split_whitespace()).join(" ");
    let line = squeezed(line);
    let rest = pattern.split('…').try_fold(&line[..], |rest, part| Some(rest.split_once(&squeezed(part))?.1));
    rest.is_some()
}

async fn follow(page: &str) {
    let mut script = "set -e; exec 2>&1; ip link set lo up\n".to_owned();
    let mut expected: Vec<Vec<String>> = Vec::new();
    let mut has_background = false;
    let page = fs::read_to_string(docs().join("learn").join(page)).unwrap();
    let pieces: Vec<&str> = page.split("```").collect();
    for [before, block] in pieces.as_chunks().0 {
        let (kind, body) = block.split_once('\n').unwrap();
        match kind {
            "sh background" => {
                script += &format!("{} & background=$!\n", body.trim());
                has_background = true;
            }
            "sh" => {
                script += &format!("echo '{SEPARATOR}'\n{body}");
                if std::mem::take(&mut has_background) {
                    script += "kill -INT $background; wait $background\n";
                }
                expected.push(Vec::new());
            }
            "text" if !before.contains("\n#") => {
                expected.last_mut().unwrap().extend(body.lines().map(str::to_owned))
            }
            "rust" => {
                let (file, code) = body.strip_prefix("// ").unwrap().split_once('\n').unwrap();
                script += &format!(
                    "[[ $(< {file}) == *\"$(cat <<'END'\n{code}END\n)\"* ]] || {{ echo {file} differs; false; }}\n"
                );
            }
            _ => {}
        }
    }

    let user = User::new();
    fs::create_dir(user.path("bin")).unwrap();
    for (name, program) in
        [("wash", user.wash("").get_program().into()), ("nats-server", tool("nats-server"))]
    {
        std::os::unix::fs::symlink::<PathBuf, _>(program, user.path("bin").join(name)).unwrap();
    }
    let home = |name: &str, usual: &str| {
        std::env::var_os(name).map_or(std::env::home_dir().unwrap().join(usual), PathBuf::from)
    };
    let mut shell = Command::new("unshare");
    shell.args(["--map-root-user", "--net", "--pid", "--mount-proc", "--kill-child", "bash", "-c", &script]);
    shell.current_dir(user.path("")).env_clear().env("HOME", user.path(""));
    shell.env("PATH", format!("{}:{}:/sbin", user.path("bin").display(), std::env::var("PATH").unwrap()));
    shell.env("CARGO_HOME", home("CARGO_HOME", ".cargo")).env("RUSTUP_HOME", home("RUSTUP_HOME", ".rustup"));
    shell
        .env("CARGO_NET_OFFLINE", "true")
        .env("CARGO_TARGET_DIR", tool("nats-server").with_file_name("../components/target"));
    let mut shell = tokio::process::Command::from(shell);
    let output = tokio::time::timeout(Duration::from_secs(600), shell.kill_on_drop(true).output())
        .await
        .unwrap()
        .unwrap();
    let printed = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert!(output.status.success(), "{printed}");
    let blocks: Vec<&str> = printed.split(SEPARATOR).skip(1).collect();
    assert!(!blocks.is_empty() && blocks.len() == expected.len(), "{printed}");
    for (block, patterns) in blocks.into_iter().zip(expected) {
        for pattern in patterns {
            assert!(block.lines().any(|line| fits(line, &pattern)), "expected {pattern:?} in:\n{block}");
        }
    }
}

#[tokio::test]
async fn the_learn_pages_do_what_they_say() {
    for page in fs::read_dir(docs().join("learn")).unwrap() {
        follow(page.unwrap().file_name().to_str().unwrap()).await;
    }
}

#[test]
fn every_link_leads_to_a_file_and_a_heading_that_exist() {
    let anchor = |heading: &str| {
        let words = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        words.replace(|c: char| !c.is_alphanumeric() && !"-_".contains(c), "")
    };
    let sections = fs::read_dir(docs()).unwrap().map(|section| section.unwrap().path());
    let pages = sections.flat_map(|section| fs::read_dir(section).unwrap()).map(|page| page.unwrap().path());
    for page in pages.chain([docs().join("../README.md")]).filter(|page| page.extension().unwrap() == "md") {
        let text = fs::read_to_string(&page).unwrap();
        let links = text.split("](").skip(1).filter_map(|rest| Some(rest.split_once(')')?.0));
        for link in links.filter(|link| !link.contains("://")) {
            let (file, heading) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.parent().unwrap().join(file) };
            let has_heading = || {
                fs::read_to_string(&target)
                    .unwrap()
                    .lines()
                    .any(|line| line.starts_with('#') && anchor(line) == heading)
            };
            assert!(
                target.exists() && (heading.is_empty() || has_heading()),
                "{} links to {link}",
                page.display()
            );
        }
    }
}
