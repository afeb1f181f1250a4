//! A native provider of the contract `example:clock`. `docs/how-to/native-providers.md` shows how to run it.
//!
//! An actor can call `Clock.Now` for the Unix time in milliseconds. If its link has the value
//! `INTERVAL_MS`, the provider calls its `Clock.Tick` that often, with the same.

use std::collections::HashMap;
use std::process::ExitCode;
use std::time::{Duration, SystemTime};

use espalier_provider::{Bytes, Host, Link, Provider};
use tokio::sync::Mutex;
use tokio::task::AbortHandle;

struct Clock {
    host: Host,
    /// The task that ticks for each actor.
    tickers: Mutex<HashMap<String, AbortHandle>>,
}

impl Provider for Clock {
    async fn call(&self, _actor: &str, operation: &str, _body: Bytes) -> Result<Bytes, String> {
        match operation {
            "Clock.Now" => now(),
            other => Err(format!("the clock has no operation {other}")),
        }
    }

    async fn put_link(&self, link: &Link) -> Result<(), String> {
        let Some(interval) = link.value("INTERVAL_MS") else { return Ok(()) };
        let interval = interval
            .parse()
            .ok()
            .filter(|interval| *interval > 0)
            .ok_or("INTERVAL_MS must be a number above 0")?;
        let ticker = tokio::spawn(tick(self.host.clone(), link.clone(), Duration::from_millis(interval)));
        self.tickers.lock().await.insert(link.actor_id.clone(), ticker.abort_handle());
        Ok(())
    }

    async fn delete_link(&self, actor: &str) {
        if let Some(ticker) = self.tickers.lock().await.remove(actor) {
            ticker.abort();
        }
    }
}

async fn tick(host: Host, link: Link, interval: Duration) {
    println!("ticking for {} every {interval:?}", link.actor_id);
    loop {
        tokio::time::sleep(interval).await;
        if let Err(error) = host.call(&link, "Clock.Tick", now().unwrap_or_default()).await {
            eprintln!("WARN a tick failed: {error}");
        }
    }
}

fn now() -> Result<Bytes, String> {
    let elapsed = SystemTime::UNIX_EPOCH.elapsed().map_err(|error| error.to_string())?;
    espalier_contracts::encode(&(elapsed.as_millis() as u64))
        .map(Bytes::from)
        .map_err(|error| error.to_string())
}

#[tokio::main]
async fn main() -> ExitCode {
    let serve = async {
        let host = Host::connect().await?;
        host.clone().serve(Clock { host, tickers: Mutex::default() }).await
    };
    serve.await.map_or_else(
        |error| {
            eprintln!("{error}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}
