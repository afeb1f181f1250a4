//! `wash ui`: the dashboard's server. The pages themselves are in `ui/`, beside `src/`.

mod access;
mod actions;
mod assets;
mod events;
mod guard;
mod lookout;
mod reload;
mod roll;
mod server;
mod view;

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use clap::Args;
use clap::builder::BoolishValueParser;
use serde_json::json;
use tokio::net::TcpListener;

pub use self::access::Access;
use self::guard::Guard;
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
    /// The address to listen on. Any but loopback needs a token
    #[arg(long, default_value_t = LOOPBACK, value_name = "IP")]
    address: IpAddr,
    /// What a browser must show [default: none on loopback, and else a new one]
    #[arg(long, env = "WASH_UI_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// A host name that browsers reach it by, as behind a proxy. It needs a token too (repeats)
    #[arg(long = "allowed-host", value_name = "NAME")]
    allowed_hosts: Vec<String>,
    #[command(flatten)]
    seal: SealArgs,
    #[command(flatten)]
    lattice: LatticeArgs,
}

impl Ui {
    pub async fn run(self, format: Format) -> Result<Report> {
        check_token(self.token.as_deref())?;
        let is_exposed = !self.address.is_loopback() || !self.allowed_hosts.is_empty();
        let made = (is_exposed && self.token.is_none()).then(|| uuid::Uuid::new_v4().simple().to_string());
        let (mut signals, access) = (Signals::new()?, Access::of_flags(self.lattice, self.seal).await?);
        let listener = listen(SocketAddr::new(self.address, self.port), "--port").await?;
        let guard = Guard::new(self.token.as_deref().or(made.as_deref()), self.allowed_hosts);
        let url = serve(listener, guard, access)?
            + &made.map(|token| format!("/#token={token}")).unwrap_or_default();
        format.print(&Report::new(format!("The dashboard is at {url}"), json!({ "url": url })))?;
        signals.next().await;
        Ok(Report::default())
    }
}

/// The flags of a command that serves the dashboard beside its own work.
#[derive(Args)]
pub struct Beside {
    /// The dashboard's port on loopback [default: 4000, or any free one]
    #[arg(long, value_name = "PORT")]
    ui_port: Option<u16>,
    /// What a browser must show to the dashboard [default: none]
    #[arg(long, env = "WASH_UI_TOKEN", hide_env_values = true, value_name = "TOKEN")]
    ui_token: Option<String>,
    /// Serve no dashboard
    #[arg(long, env = "WASH_NO_UI", value_parser = BoolishValueParser::new())]
    no_ui: bool,
}

impl Beside {
    /// Serves it until the process ends, and gives its URL.
    pub async fn open(&self, access: impl Future<Output = Result<Access>>) -> Result<Option<String>> {
        if self.no_ui {
            return Ok(None);
        }
        check_token(self.ui_token.as_deref())?;
        let on = |port: u16| listen(SocketAddr::new(LOOPBACK, port), "--ui-port");
        let listener = match on(self.ui_port.unwrap_or(PORT)).await {
            Err(_) if self.ui_port.is_none() => on(0).await?,
            listener => listener?,
        };
        serve(listener, Guard::new(self.ui_token.as_deref(), Vec::new()), access.await?).map(Some)
    }
}

fn check_token(token: Option<&str>) -> Result<()> {
    let is_strong = |token: &str| token.len() >= 16 && token.bytes().all(|byte| byte.is_ascii_graphic());
    ensure!(
        token.is_none_or(is_strong),
        "the dashboard's token must be 16 or more printable ASCII characters, with no space"
    );
    Ok(())
}

async fn listen(address: SocketAddr, flag: &str) -> Result<TcpListener> {
    let listener = TcpListener::bind(address).await;
    listener
        .with_context(|| format!("cannot serve the dashboard at {address}; choose another port with {flag}"))
}

fn serve(listener: TcpListener, guard: Guard, access: Access) -> Result<String> {
    let mut address = listener.local_addr()?;
    if address.ip().is_unspecified() {
        address.set_ip(LOOPBACK);
    }
    tokio::spawn(server::accept(listener, Arc::new(server::Dashboard::start(guard, access))));
    Ok(format!("http://{address}"))
}
