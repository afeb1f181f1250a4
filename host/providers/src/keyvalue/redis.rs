//! `builtin://redis`: the keys of a Redis server, under their own names.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use espalier_contracts::keyvalue::{KeyPage, KeysRequest, ListItem, ListRangeRequest, SetMember};
use espalier_protocol::CallErrorKind::{BadRequest, Unreachable};
use espalier_protocol::text::{excerpt, printable};
use espalier_protocol::{CallError, Link};
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Client, Cmd, FromRedisValue, RedisError, TlsCertificates, cmd};
use tokio::sync::watch;

use super::{KEY_PAGE, KeyValue, Result, Store, not_a_number, wrong_kind};
use crate::{Binding, Environment, LinkError, LinkedActor, Provider, values};

const DEFAULT_URL: &str = "redis://127.0.0.1:6379/";
const TIMEOUT: Duration = Duration::from_secs(3);
/// How often a connection is tried, so that it is mended before an actor needs it.
const PING: Duration = Duration::from_secs(1);
/// A sum that does not fit must leave no trace. Lua's numbers are exact enough for the bounds of 32 bits, and
/// Redis itself refuses to go beyond 64. The sum is read as text, which is exact.
const ADD: &str = "local sum = tonumber(redis.call('GET', KEYS[1]) or '0')
    if not sum then return false end
    sum = sum + tonumber(ARGV[1])
    if sum < tonumber(ARGV[2]) or sum > tonumber(ARGV[3]) then return false end
    redis.call('INCRBY', KEYS[1], ARGV[1])
    return redis.call('GET', KEYS[1])";

pub(super) struct RedisProvider(pub Environment);

#[async_trait::async_trait]
impl Provider for RedisProvider {
    async fn bind(
        &self,
        link: &Link,
        _: Arc<dyn LinkedActor>,
    ) -> std::result::Result<Arc<dyn Binding>, LinkError> {
        values::warn_of_unknown(link, super::REDIS.values);
        let settings = self.0.settings().unwrap_or_default();
        let url = link.value("URL").or(settings["url"].as_str()).unwrap_or(DEFAULT_URL).trim();
        let mut client = Client::open(url).map_err(|_| {
            LinkError::invalid(
                "URL",
                "expected redis://[user:password@]host[:port][/database], or rediss:// for TLS",
            )
        })?;
        if let Some(authority) = link.value("CA_FILE") {
            let certificates = TlsCertificates {
                client_tls: None,
                root_cert: Some(values::pem("CA_FILE", authority).await?.into()),
            };
            client = Client::build_with_tls(url, certificates).map_err(|_| {
                LinkError::invalid("CA_FILE", "expected certificates in PEM, and a URL with rediss://")
            })?;
        }
        let address = client.get_connection_info().addr().to_string();
        let first = connect(&client)
            .await
            .map_err(|error| LinkError::Unavailable(explain(&address, &error).message))?;
        let (report, connection) = watch::channel(Ok(first));
        tokio::spawn(watch_over(client, address.clone(), report));
        Ok(Arc::new(KeyValue(Redis { connection, address })))
    }
}

async fn connect(client: &Client) -> redis::RedisResult<MultiplexedConnection> {
    let config = AsyncConnectionConfig::new()
        .set_connection_timeout(Some(TIMEOUT))
        .set_response_timeout(Some(TIMEOUT));
    let mut connection = client.get_multiplexed_async_connection_with_config(&config).await?;
    cmd("PING").exec_async(&mut connection).await.map(|()| connection)
}

/// Keeps a connection that works, or the reason that there is none, in `report` until nobody reads it.
///
/// The library's own manager gives up for good after one refused login, and keeps a silent socket.
async fn watch_over(client: Client, address: String, report: watch::Sender<Result<MultiplexedConnection>>) {
    loop {
        let current = report.borrow().clone().ok();
        if tokio::time::timeout(if current.is_some() { PING } else { PING / 5 }, report.closed())
            .await
            .is_ok()
        {
            return;
        }
        if let Some(mut connection) = current {
            let Err(error) = cmd("PING").exec_async(&mut connection).await else { continue };
            let problem = explain(&address, &error);
            tracing::warn!("{problem}");
            report.send_modify(|connection| *connection = Err(problem));
        }
        let outcome = connect(&client).await.inspect(|_| tracing::info!("Redis at {address} is back"));
        report.send_modify(|connection| *connection = outcome.map_err(|error| explain(&address, &error)));
    }
}

fn explain(address: &str, error: &RedisError) -> CallError {
    let text = printable(&excerpt(&error.to_string(), 300)).into_owned();
    // A script's error has the command's inside it.
    if text.contains("WRONGTYPE") {
        wrong_kind()
    } else if text.contains("not an integer") || text.contains("overflow") {
        not_a_number()
    } else if error.kind() == redis::ErrorKind::UnexpectedReturnType
        || error.kind() == redis::ErrorKind::Parse
    {
        BadRequest.because("Redis holds a value there that is not UTF-8 text")
    } else {
        Unreachable.because(format!("cannot use Redis at {address}: {text}"))
    }
}

struct Redis {
    connection: watch::Receiver<Result<MultiplexedConnection>>,
    address: String,
}

impl Redis {
    /// A command is never sent twice, so after an error it may or may not have been carried out.
    async fn run<T: FromRedisValue>(&self, command: &mut Cmd) -> Result<T> {
        command.query_async(&mut self.connection()?).await.map_err(|error| explain(&self.address, &error))
    }

    /// A server that is known to be down costs an actor no wait.
    fn connection(&self) -> Result<MultiplexedConnection> {
        self.connection.borrow().clone()
    }
}

#[async_trait::async_trait]
impl Store for Redis {
    fn status(&self) -> std::result::Result<String, String> {
        self.connection().map(|_| format!("Redis at {}", self.address)).map_err(|problem| problem.message)
    }

    async fn get(&self, key: &str) -> Result<Option<Vec<u8>>> {
        self.run(cmd("GET").arg(key)).await
    }

    async fn set(&self, key: &str, value: Vec<u8>, expires: u32) -> Result<()> {
        self.run(cmd("SET").arg(key).arg(value).arg((expires > 0).then_some(("EX", expires)))).await
    }

    async fn add(&self, key: &str, amount: i64, range: RangeInclusive<i64>) -> Result<i64> {
        let sum: Option<i64> =
            self.run(cmd("EVAL").arg(ADD).arg(1).arg(key).arg((amount, range.start(), range.end()))).await?;
        sum.ok_or_else(not_a_number)
    }

    async fn keys(&self, KeysRequest { prefix, cursor }: KeysRequest) -> Result<KeyPage> {
        let literal: String = prefix.chars().flat_map(|letter| ['\\', letter]).collect();
        let options = (("MATCH", literal + "*"), ("COUNT", KEY_PAGE), ("TYPE", "string"));
        let (next, keys): (u64, Vec<Vec<u8>>) = self.run(cmd("SCAN").arg(cursor).arg(options)).await?;
        let keys = keys.into_iter().filter_map(|key| String::from_utf8(key).ok()).collect();
        Ok(KeyPage { keys, cursor: (next != 0).then_some(next) })
    }

    async fn contains(&self, key: &str) -> Result<bool> {
        self.run(cmd("EXISTS").arg(key)).await
    }

    async fn delete(&self, key: &str) -> Result<bool> {
        self.run(cmd("DEL").arg(key)).await
    }

    async fn list_add(&self, ListItem { list_name, value }: ListItem) -> Result<u32> {
        self.run(cmd("RPUSH").arg(list_name).arg(value)).await
    }

    async fn list_remove(&self, ListItem { list_name, value }: ListItem) -> Result<bool> {
        self.run(cmd("LREM").arg(list_name).arg(1).arg(value)).await
    }

    async fn list_range(
        &self,
        ListRangeRequest { list_name, start, stop }: ListRangeRequest,
    ) -> Result<Vec<String>> {
        self.run(cmd("LRANGE").arg(list_name).arg(start).arg(stop)).await
    }

    async fn set_add(&self, SetMember { set_name, value }: SetMember) -> Result<bool> {
        self.run(cmd("SADD").arg(set_name).arg(value)).await
    }

    async fn set_remove(&self, SetMember { set_name, value }: SetMember) -> Result<bool> {
        self.run(cmd("SREM").arg(set_name).arg(value)).await
    }

    async fn sets(&self, keys: &[String]) -> Result<Vec<BTreeSet<String>>> {
        if keys.is_empty() {
            return Ok(Vec::new());
        }
        let mut transaction = redis::pipe();
        for key in keys {
            transaction.atomic().cmd("SMEMBERS").arg(key);
        }
        transaction.query_async(&mut self.connection()?).await.map_err(|error| explain(&self.address, &error))
    }
}
