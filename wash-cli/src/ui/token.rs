//! The dashboard's token. It is needed on loopback too, since guests and other users of the machine can reach that.

use std::io::{ErrorKind, Write};
use std::net::SocketAddr;
use std::os::unix::fs::PermissionsExt;

use anyhow::{Context, Result, ensure};

use crate::{args, home};

pub(super) struct Token {
    pub text: String,
    /// Whether the user has chosen it, and so knows it.
    is_given: bool,
}

impl Token {
    /// The one that is `given`, or else the user's own. If it `is_exposed` to a network, it is a new one for each run.
    pub fn choose(given: Option<String>, is_exposed: bool) -> Result<Self> {
        let is_given = given.is_some();
        let text = match given {
            Some(given) => given,
            None if is_exposed => random(),
            None => stored()?,
        };
        ensure!(
            is_strong(&text),
            "the dashboard's token must be 16 or more printable ASCII characters, with no space"
        );
        Ok(Self { text, is_given })
    }

    /// A browser keeps what follows `#` to itself, so the token is in no request line.
    pub fn link(&self, address: SocketAddr) -> String {
        if self.is_given {
            format!("http://{address}")
        } else {
            format!("http://{address}/#token={}", self.text)
        }
    }
}

fn random() -> String {
    uuid::Uuid::new_v4().simple().to_string()
}

fn is_strong(token: &str) -> bool {
    token.len() >= 16 && token.bytes().all(|byte| byte.is_ascii_graphic())
}

/// It is made when it is first needed. Of two commands that do so at once, both get the one that came first.
fn stored() -> Result<String> {
    let directory = home::directory("dashboard")?;
    let path = directory.join("token");
    if !path.exists() {
        let make = || {
            let mut file = tempfile::NamedTempFile::new_in(&directory)?;
            writeln!(file, "{}", random())?;
            match file.persist_noclobber(&path) {
                Err(failure) if failure.error.kind() != ErrorKind::AlreadyExists => Err(failure.error),
                _ => Ok(()),
            }
        };
        make().with_context(|| format!("cannot write {}", path.display()))?;
    }
    let text = args::text_file(&path)?.trim().to_owned();
    let is_private = std::fs::metadata(&path)?.permissions().mode() & 0o077 == 0;
    ensure!(
        is_private && is_strong(&text),
        "{} must hold the dashboard's token, and be readable by you alone; delete it to have a new one made",
        path.display()
    );
    Ok(text)
}
