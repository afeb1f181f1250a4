//! `builtin://redis`: the keys of a Redis server, under their own names.

mod server;
mod settings;

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::sync::Arc;

use espalier_contracts::keyvalue::{KeyPage, KeysRequest, ListItem, ListRangeRequest, SetMember};
use espalier_protocol::Link;
use redis::cmd;

use self::server::Server;
use self::settings::Settings;
pub(super) use self::settings::VALUES;
use super::{KEY_PAGE, KeyValue, Result, Store, not_a_number};
use crate::{Binding, Environment, LinkError, LinkedActor, Provider};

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
        Ok(Arc::new(KeyValue(Redis(Server::connect(Settings::read(link, &self.0)?).await?))))
    }
}

struct Redis(Arc<Server>);

#[async_trait::async_trait]
impl Store for Redis {
    fn status(&self) -> std::result::Result<String, String> {
        self.0.status()
    }

    async fn get(&self, key: &str) -> Result<Option<Vec<u8>>> {
        self.0.run(cmd("GET").arg(key)).await
    }

    async fn set(&self, key: &str, value: Vec<u8>, expires: u32) -> Result<()> {
        self.0.run(cmd("SET").arg(key).arg(value).arg((expires > 0).then_some(("EX", expires)))).await
    }

    async fn add(&self, key: &str, amount: i64, range: RangeInclusive<i64>) -> Result<i64> {
        let sum: Option<i64> = self
            .0
            .run(cmd("EVAL").arg(ADD).arg(1).arg(key).arg((amount, range.start(), range.end())))
            .await?;
        sum.ok_or_else(not_a_number)
    }

    async fn keys(&self, KeysRequest { prefix, cursor }: KeysRequest) -> Result<KeyPage> {
        let literal: String = prefix.chars().flat_map(|letter| ['\\', letter]).collect();
        let options = (("MATCH", literal + "*"), ("COUNT", KEY_PAGE), ("TYPE", "string"));
        let (next, keys): (u64, Vec<Vec<u8>>) = self.0.run(cmd("SCAN").arg(cursor).arg(options)).await?;
        let keys = keys.into_iter().filter_map(|key| String::from_utf8(key).ok()).collect();
        Ok(KeyPage { keys, cursor: (next != 0).then_some(next) })
    }

    async fn contains(&self, key: &str) -> Result<bool> {
        self.0.run(cmd("EXISTS").arg(key)).await
    }

    async fn delete(&self, key: &str) -> Result<bool> {
        self.0.run(cmd("DEL").arg(key)).await
    }

    async fn list_add(&self, ListItem { list_name, value }: ListItem) -> Result<u32> {
        self.0.run(cmd("RPUSH").arg(list_name).arg(value)).await
    }

    async fn list_remove(&self, ListItem { list_name, value }: ListItem) -> Result<bool> {
        self.0.run(cmd("LREM").arg(list_name).arg(1).arg(value)).await
    }

    async fn list_range(
        &self,
        ListRangeRequest { list_name, start, stop }: ListRangeRequest,
    ) -> Result<Vec<String>> {
        self.0.run(cmd("LRANGE").arg(list_name).arg(start).arg(stop)).await
    }

    async fn set_add(&self, SetMember { set_name, value }: SetMember) -> Result<bool> {
        self.0.run(cmd("SADD").arg(set_name).arg(value)).await
    }

    async fn set_remove(&self, SetMember { set_name, value }: SetMember) -> Result<bool> {
        self.0.run(cmd("SREM").arg(set_name).arg(value)).await
    }

    async fn sets(&self, keys: &[String]) -> Result<Vec<BTreeSet<String>>> {
        if keys.is_empty() {
            return Ok(Vec::new());
        }
        let mut transaction = redis::pipe();
        for key in keys {
            transaction.atomic().cmd("SMEMBERS").arg(key);
        }
        self.0.read_together(&transaction).await
    }
}
