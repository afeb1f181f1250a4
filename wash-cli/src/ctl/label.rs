//! `wash label`.

use anyhow::Result;
use clap::Args;
use serde_json::json;

use super::{LatticeArgs, Names};
use crate::args;
use crate::output::{Report, pairs};

/// Set or remove labels of a running host. They last until it stops
#[derive(Args)]
#[command(
    after_help = "Examples:\n  wash label ripe-quince-0412 zone=north\n  wash label ripe-quince-0412 zone --delete"
)]
pub struct Label {
    /// The host's id or name
    host: String,
    /// The labels; with --delete, their names will do
    #[arg(required = true, value_name = "NAME=VALUE")]
    labels: Vec<String>,
    /// Remove them
    #[arg(long)]
    delete: bool,
    #[command(flatten)]
    lattice: LatticeArgs,
}

impl Label {
    pub async fn run(self) -> Result<Report> {
        let added = args::pairs("label", if self.delete { &[] } else { &self.labels })?;
        let removed =
            self.labels.iter().filter(|_| self.delete).map(|word| word.split('=').next().unwrap_or_default());
        let client = self.lattice.connect().await?;
        let host = Names::new(&client).host(&self.host).await?;
        for (name, value) in &added {
            client.put_label(&host, name, value).await?;
        }
        for name in removed {
            client.delete_label(&host, name).await?;
        }
        let labels = client.inventory(&host).await?.labels;
        let result = format!("Host {host} has the labels {}", pairs(&labels));
        Ok(Report::new(&result, json!({ "result": result, "host_id": host, "labels": labels })))
    }
}
