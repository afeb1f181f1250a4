//! `wash ui`: the dashboard's server. The pages themselves are in `ui/`, beside `src/`.

mod access;
mod actions;
mod assets;
mod events;
mod guard;
mod host_history;
mod poller;
mod reload;
mod server;
mod token;
mod view;

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;

use anyhow::{Context, Result};
use clap::Args;
use clap::builder::BoolishValueParser;
use serde_json::json;
use tokio::net::TcpListener;

pub use self::access::Access;
use self::guard::Guard;
use self::token::Token;
use crate::ctl::{LatticeArgs, SealArgs};
use crate::launch::process::Signals;
use crate::output::{Format, Report};

const PORT: u16 = 4000;
const LOOPBACK: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);

/// Serve a dashboard of the lattice, until Ctrl-C
#[derive(Args)]
#[command(after_help = "Examples:\n  wash ui\n  wash ui --port 4001 --context prod")]
pub struct Ui {
    /// The port to listen on. With 0, it is any free one
    #[arg(long, env = "WASH_UI_PORT", default_value_t = PORT)]
    port: u16,
    /// The address to listen on
    #[arg(long, default_value_t = LOOPBACK, value_name = "IP")]
    address: IpAddr,
    /// What a browser must show [default: the one in ~/.wash/dashboard/token or, beyond loopback, a new one]
    #[arg(long, env = "WASH_UI_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// A host name that browsers reach it by, as behind a proxy (repeats)
    #[arg(long = "allowed-host", value_name = "NAME")]
    allowed_hosts: Vec<String>,
    #[command(flatten)]
    seal: SealArgs,
    #[command(flatten)]
    lattice: LatticeArgs,
}

impl Ui {
    pub async fn run(self, format: Format) -> Result<Report> {
        let is_exposed = !self.address.is_loopback() || !self.allowed_hosts.is_empty();
        let token = Token::choose(self.token, is_exposed)?;
        let mut signals = Signals::new()?;
        let access = Access::of_flags(self.lattice, self.seal).await?;
        let listener = listen(SocketAddr::new(self.address, self.port), "--port").await?;
        let url = serve(listener, &token, self.allowed_hosts, access)?;
        format.print(&Report::new(format!("The dashboard is at {url}"), json!({ "url": url })))?;
        signals.next().await;
        Ok(Report::default())
    }
}

/// The flags of a command that serves the dashboard beside its own work.
#[derive(Args)]
pub struct DashboardArgs {
    /// The dashboard's port on loopback [default: 4000, or any free one]
    #[arg(long, value_name = "PORT")]
    ui_port: Option<u16>,
    /// What a browser must show to the dashboard [default: the one in ~/.wash/dashboard/token]
    #[arg(long, env = "WASH_UI_TOKEN", hide_env_values = true, value_name = "TOKEN")]
    ui_token: Option<String>,
    /// Serve no dashboard
    #[arg(long, env = "WASH_NO_UI", value_parser = BoolishValueParser::new())]
    no_ui: bool,
}

impl DashboardArgs {
    /// Serves it until the process ends, and gives its URL.
    pub async fn open(&self, access: impl Future<Output = Result<Access>>) -> Result<Option<String>> {
        if self.no_ui {
            return Ok(None);
        }
        let token = Token::choose(self.ui_token.clone(), false)?;
        let on = |port: u16| listen(SocketAddr::new(LOOPBACK, port), "--ui-port");
        let listener = match on(self.ui_port.unwrap_or(PORT)).await {
            Err(_) if self.ui_port.is_none() => on(0).await?,
            listener => listener?,
        };
        serve(listener, &token, Vec::new(), access.await?).map(Some)
    }
}

async fn listen(address: SocketAddr, flag: &str) -> Result<TcpListener> {
    let listener = TcpListener::bind(address).await;
    listener
        .with_context(|| format!("cannot serve the dashboard at {address}; choose another port with {flag}"))
}

/// Gives the link that opens it. `names` are those that browsers may reach it by.
fn serve(listener: TcpListener, token: &Token, names: Vec<String>, access: Access) -> Result<String> {
    let mut address = listener.local_addr()?;
    if address.ip().is_unspecified() {
        address.set_ip(LOOPBACK);
    }
    tokio::spawn(server::accept(
        listener,
        Arc::new(server::Dashboard::start(Guard::new(&token.text, names), access)),
    ));
    Ok(token.link(address))
}
