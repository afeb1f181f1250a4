//! Lints all JavaScript, and checks the types of the template that users copy.

use anyhow::Result;

use crate::shell::{command, root, run};
use crate::tools;

const TEMPLATE: [&str; 2] =
    ["examples/components/hello-js/app.js", "examples/components/hello-js/wasi-http.js"];
const OTHER_DIRECTORIES: [&str; 2] = ["wash-cli/ui", "tests/guests/fetch-event"];

pub fn lint() -> Result<()> {
    let programs = tools::javascript_checkers()?;
    let mut others = Vec::new();
    for directory in OTHER_DIRECTORIES {
        for entry in root().join(directory).read_dir()? {
            others.push(entry?.path());
        }
    }
    others.retain(|path| path.extension().is_some_and(|extension| extension == "js"));
    run(command(programs.join("biome")).args(["lint", "--error-on-warnings"]).args(TEMPLATE).args(others))?;
    let tsc = ["--checkJs", "--noEmit", "--target", "esnext", "--module", "preserve", "xtask/wasi.d.ts"];
    run(command(programs.join("tsc")).args(tsc).args(TEMPLATE))
}
