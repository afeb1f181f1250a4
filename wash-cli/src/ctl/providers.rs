//! `wash get providers`.

use anyhow::{Context, Result};
use clap::Args;
use espalier_protocol::capability::{ProviderInfo, SCHEME};
use espalier_protocol::text::nearest;
use serde_json::{Value, json};

use crate::output::{Report, list};
use crate::{app, capabilities};

#[derive(Args)]
pub struct Providers {
    /// List the link values of this provider, given by name or by the image that it stands in for
    #[arg(long, value_name = "NAME")]
    describe: Option<String>,
}

impl Providers {
    pub fn run(self) -> Result<Report> {
        let Some(name) = self.describe else {
            let row = |provider: &ProviderInfo| {
                [provider.name, provider.contract.id, provider.about].map(str::to_owned)
            };
            let table =
                list(["NAME", "CONTRACT", "WHAT IT DOES"], capabilities().providers().map(row), "None.");
            let text = format!(
                "{table}\n\nThese are built in. `wash get inventory` shows the providers that are running."
            );
            return Ok(Report::new(
                text,
                json!({ "providers": Value::from_iter(capabilities().providers().map(to_json)) }),
            ));
        };
        let provider =
            app::builtin(&name).or_else(|| app::builtin(&format!("{SCHEME}{name}"))).with_context(|| {
                let names = || capabilities().providers().map(|provider| provider.name);
                match nearest(name.trim_start_matches(SCHEME), names()) {
                    Some(meant) => format!("no built-in provider is called {name:?}; did you mean {meant}?"),
                    None => format!(
                        "no built-in provider is called {name:?}; use one of {}",
                        Vec::from_iter(names()).join(", ")
                    ),
                }
            })?;
        let ProviderInfo { reference, about, contract, .. } = provider;
        let rows = provider.values.iter().map(|value| [value.name, value.help].map(str::to_owned));
        let table = list(["LINK VALUE", "MEANING"], rows, "It reads no link values.");
        Ok(Report::new(
            format!("{reference} ({}): {about}\n\n{table}", contract.id),
            json!({ "provider": to_json(&provider) }),
        ))
    }
}

fn to_json(provider: &ProviderInfo) -> Value {
    let values = provider.values.iter().map(|value| json!({ "name": value.name, "help": value.help }));
    json!({
        "name": provider.name, "reference": provider.reference, "key": provider.key, "about": provider.about,
        "contract": provider.contract.id, "interfaces": provider.contract.interfaces, "images": provider.images,
        "values": Value::from_iter(values),
    })
}
