//! Control replies that are larger than a NATS message, such as the inventory of thousands of actors.
//!
//! They travel as several messages to one subject, each with the header `Espalier-Part: <id> <index> <count>`. Only our
//! own clients get them, which their inbox shows.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use async_nats::{HeaderMap, Message};
use bytes::Bytes;
use espalier_protocol::limits::Limits;

use crate::{Connection, PRIVATE_INBOX, RequestError};

const HEADER: &str = "Espalier-Part";
/// What a message needs for that.
const HEADER_ROOM: usize = 128;
/// As many of the largest replies may be unfinished at once, and each for this long.
const UNFINISHED: usize = 4;
const ASSEMBLY_TIMEOUT: Duration = Duration::from_secs(60);

fn is_ours(inbox: &str) -> bool {
    inbox.strip_prefix(PRIVATE_INBOX).is_some_and(|rest| rest.starts_with('.'))
}

impl Connection {
    /// The most bytes that [`Self::reply`] can send to `inbox`.
    pub fn reply_limit(&self, inbox: &str) -> usize {
        self.max_payload().max(if is_ours(inbox) { self.limits().reply.get() } else { 0 })
    }

    /// Sends `body` to `inbox`, in parts if need be.
    pub async fn reply(&self, inbox: &str, body: Bytes) -> Result<(), RequestError> {
        if body.len() <= self.max_payload() {
            return self.nats.publish(inbox.to_owned(), body).await.map_err(|_| RequestError::Disconnected);
        }
        if body.len() > self.reply_limit(inbox) {
            return Err(RequestError::TooLarge(self.reply_limit(inbox)));
        }
        for (label, part) in split(&body, self.max_payload().saturating_sub(HEADER_ROOM).max(1)) {
            let mut headers = HeaderMap::new();
            headers.insert(HEADER, label);
            self.send(inbox.to_owned(), None, headers, part).await?;
        }
        Ok(())
    }
}

fn split(body: &Bytes, size: usize) -> impl Iterator<Item = (String, Bytes)> {
    let id = uuid::Uuid::new_v4().simple();
    let count = body.len().div_ceil(size);
    body.chunks(size)
        .enumerate()
        .map(move |(index, part)| (format!("{id} {index} {count}"), body.slice_ref(part)))
}

struct Unfinished {
    began: Instant,
    parts: usize,
    body: Vec<u8>,
}

/// Joins the parts of replies.
pub struct Assembly {
    unfinished: HashMap<String, Unfinished>,
    /// The most bytes of one reply.
    limit: usize,
}

impl Default for Assembly {
    fn default() -> Self {
        Self::new(&Limits::default())
    }
}

impl Assembly {
    /// One that drops any reply which is over the limit.
    pub fn new(limits: &Limits) -> Self {
        Self { unfinished: HashMap::new(), limit: limits.reply.get() }
    }

    /// The reply that `message` is, or completes. One that has lost a part never comes.
    pub fn take(&mut self, mut message: Message) -> Option<Message> {
        let label = message.headers.as_ref().and_then(|headers| headers.get(HEADER));
        if let Some(label) = label.filter(|_| is_ours(&message.subject)) {
            message.payload = self.add(label.as_str(), &message.payload)?;
        }
        Some(message)
    }

    fn add(&mut self, label: &str, part: &[u8]) -> Option<Bytes> {
        let (id, numbers) = label.split_once(' ')?;
        let (index, count) = numbers.split_once(' ')?;
        let index: usize = index.parse().ok()?;
        let count: usize = count.parse().ok()?;
        self.unfinished.retain(|_, reply| reply.began.elapsed() < ASSEMBLY_TIMEOUT);
        let mut reply = self.unfinished.remove(id).unwrap_or(Unfinished {
            began: Instant::now(),
            parts: 0,
            body: Vec::new(),
        });
        let held: usize = self.unfinished.values().map(|other| other.body.len() + HEADER_ROOM).sum();
        if index != reply.parts
            || reply.body.len() + part.len() > self.limit.min((UNFINISHED * self.limit).saturating_sub(held))
        {
            return None;
        }
        reply.body.extend_from_slice(part);
        reply.parts += 1;
        if reply.parts == count {
            return Some(reply.body.into());
        }
        self.unfinished.insert(id.to_owned(), reply);
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn replies_that_are_interleaved_arrive_whole_and_one_with_a_gap_never_does() {
        let [first, second, third] = ["abcdefgh", "12345678", "ABCDEFGH"].map(Bytes::from);
        let mut assembly = Assembly::default();
        let parts = split(&first, 3).zip(split(&second, 3)).flat_map(<[_; 2]>::from);
        let gapped = split(&third, 3).step_by(2);
        let odd = ["", "a", "a b c", "a 0", "a -1 1", "a 1 1"].map(|label| (label.to_owned(), third.clone()));
        let whole: Vec<Bytes> =
            gapped.chain(odd).chain(parts).filter_map(|(label, part)| assembly.add(&label, &part)).collect();
        assert_eq!(whole, [first, second]);
        assert!(assembly.unfinished.is_empty());
    }

    #[test]
    fn parts_cannot_fill_memory() {
        let mut assembly = Assembly::default();
        let part = vec![0; Limits::default().reply.get() / 2];
        assert!((0..20).all(|id| assembly.add(&format!("{id} 0 9"), &part).is_none()));
        assert!(
            assembly.unfinished.values().map(|reply| reply.body.len()).sum::<usize>()
                <= UNFINISHED * Limits::default().reply.get()
        );
    }
}
