//! Where dependencies come from, and on what terms.

use anyhow::{Result, ensure};
use serde::Deserialize;

use crate::shell::{cargo, read};

const CRATES_IO: &str = "registry+https://github.com/rust-lang/crates.io-index";
/// None of these asks more of a user than to keep a notice.
const ALLOWED: [&str; 13] = [
    "0BSD",
    "Apache-2.0",
    "BlueOak-1.0.0",
    "BSD-2-Clause",
    "BSD-3-Clause",
    "BSL-1.0",
    "CC0-1.0",
    "CDLA-Permissive-2.0",
    "ISC",
    "MIT",
    "MIT-0",
    "Unicode-3.0",
    "Zlib",
];

#[derive(Deserialize)]
struct Metadata {
    packages: Vec<Package>,
}

#[derive(Deserialize)]
struct Package {
    name: String,
    license: Option<String>,
    /// `None` for a crate of this repository.
    source: Option<String>,
}

/// Checks every crate that the workspace of `manifest` can be built with on Linux.
pub fn check(manifest: &str) -> Result<()> {
    let options = [
        "metadata",
        "--format-version=1",
        "--locked",
        "--filter-platform=x86_64-unknown-linux-gnu",
        "--manifest-path",
        manifest,
    ];
    let metadata: Metadata = serde_json::from_str(&read(cargo().args(options))?)?;
    let objections: Vec<String> = metadata.packages.iter().filter_map(objection).collect();
    ensure!(
        objections.is_empty(),
        "{manifest} has dependencies that must be replaced:\n{}",
        objections.join("\n")
    );
    Ok(())
}

fn objection(Package { name, license, source }: &Package) -> Option<String> {
    let source = source.as_deref()?;
    let license = license.as_deref().unwrap_or_default();
    if source != CRATES_IO {
        return Some(format!("{name} is from {source}, and not from crates.io"));
    }
    let is_allowed = |term: &spdx::LicenseReq| term.license.id().is_some_and(|id| ALLOWED.contains(&id.name));
    let terms = spdx::Expression::parse_mode(license, spdx::ParseMode::LAX);
    (!terms.is_ok_and(|terms| terms.evaluate(is_allowed)))
        .then(|| format!("{name} has the licence {license:?}"))
}

#[test]
fn a_crate_passes_only_from_crates_io_and_with_a_choice_of_allowed_terms() {
    let passes = |license: &str, source: &str| {
        objection(&Package { name: "a".into(), license: Some(license.into()), source: Some(source.into()) })
            .is_none()
    };
    for license in ["MIT/Apache-2.0", "GPL-3.0-only OR MIT", "Apache-2.0 WITH LLVM-exception"] {
        assert!(passes(license, CRATES_IO), "{license}");
    }
    for license in ["GPL-3.0-only AND MIT", "BUSL-1.1", ""] {
        assert!(!passes(license, CRATES_IO), "{license}");
    }
    assert!(!passes("MIT", "git+https://example.com/a"));
}
