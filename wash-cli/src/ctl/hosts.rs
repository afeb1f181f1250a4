//! The flags that say which hosts a command about something running is for.

use anyhow::{Result, bail};
use clap::Args;
use espalier_protocol::Inventory;

use super::Names;

#[derive(Args)]
pub struct Hosts {
    /// The host's id or name [default: the one host that runs it]
    #[arg(long, value_name = "HOST")]
    host_id: Option<String>,
    /// Do it on every host that runs it
    #[arg(long, conflicts_with = "host_id")]
    all: bool,
}

impl Hosts {
    /// `word` is the host as the older spelling of a command gives it.
    pub async fn find(
        &self,
        names: &Names<'_>,
        word: Option<&String>,
        what: &str,
        runs: impl Fn(&Inventory) -> bool,
    ) -> Result<Vec<String>> {
        anyhow::ensure!(
            word.is_none() || self.host_id.is_none() && !self.all,
            "name the host once: as a word, or with a flag"
        );
        if let Some(host) = word.or(self.host_id.as_ref()) {
            return Ok(vec![names.host(host).await?]);
        }
        let running: Vec<&Inventory> =
            names.inventories().await?.iter().filter(|inventory| runs(inventory)).collect();
        if running.is_empty() {
            bail!("no host runs {what}; `wash get inventory` shows what is running");
        }
        if running.len() > 1 && !self.all {
            let hosts: String =
                running.iter().map(|host| format!("\n  {}  {}", host.host_id, host.friendly_name)).collect();
            bail!("several hosts run {what}; choose one with --host-id, or pass --all:{hosts}");
        }
        Ok(running.iter().map(|inventory| inventory.host_id.clone()).collect())
    }
}
