//! The archive that is handed to users.

use std::env::consts::{ARCH, OS};
use std::fs;

use anyhow::Result;

use crate::shell::{command, dist_wash, root, run, sha256};

pub fn make() -> Result<()> {
    let wash = dist_wash()?;
    let name = format!("espalier-{}-{ARCH}-{OS}", env!("CARGO_PKG_VERSION"));
    let scratch = tempfile::tempdir()?;
    let content = scratch.path().join(&name);
    fs::create_dir(&content)?;
    run(command("cp").arg("-R").arg(wash).args(["README.md", "LICENSE", "docs"]).arg(&content))?;

    let directory = root().join("dist");
    let file = format!("{name}.tar.gz");
    let archive = directory.join(&file);
    fs::create_dir_all(&directory)?;
    run(command("tar").arg("-czf").arg(&archive).arg("-C").arg(scratch.path()).arg(&name))?;
    fs::write(
        directory.join(format!("{file}.sha256")),
        format!("{}  {file}\n", sha256(&fs::read(&archive)?)),
    )?;
    println!("{}", archive.display());
    Ok(())
}
