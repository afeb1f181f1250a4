//! Provider archives, packed by the user.

use std::path::{Path, PathBuf};

use serde_json::Value;

use super::{Host, Lattice, User, eventually, text};

/// The contract that every test provider serves.
pub const CONTRACT: &str = "test:classic";

pub struct Archive {
    pub key: String,
    pub account: String,
    pub file: PathBuf,
}

impl User {
    pub async fn pack(&self, name: &str, executable: &Path, flags: &str) -> Archive {
        std::os::unix::fs::symlink(executable, self.path(name)).unwrap();
        let made = self.ok(format!("par create -n {name} -c {CONTRACT} -v tests -b {name} {flags}")).await;
        Archive {
            key: text(&made["service"]),
            account: text(&made["issuer"]),
            file: self.path(&text(&made["file"])),
        }
    }

    /// A provider that is a shell script.
    pub async fn pack_script(&self, name: &str, script: &str, flags: &str) -> Archive {
        self.pack(name, &self.write(&format!("{name}.sh"), format!("#!/bin/sh\n{script}\n")), flags).await
    }
}

impl Lattice {
    /// Waits until the status of the host's first provider meets `condition`.
    pub async fn provider_status(&self, host: &Host, condition: impl Fn(&Value) -> bool) -> Value {
        let status =
            async || Some(self.inventory(host).await["providers"][0]["status"].clone()).filter(&condition);
        eventually("the provider's status", status).await
    }
}

/// Whether the process has ended, even if nobody has collected it.
pub fn is_gone(pid: impl std::fmt::Display) -> bool {
    assert!(Path::new("/proc/self/stat").exists(), "this test needs Linux");
    std::fs::read_to_string(format!("/proc/{pid}/stat")).map_or(true, |state| state.contains(") Z "))
}
