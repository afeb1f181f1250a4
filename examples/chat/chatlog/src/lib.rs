//! `mcchat/chatlog`: keeps the history as a list, in whichever key-value store it is linked to.

use chat_protocol::{HISTORY, MAX_MESSAGE, Message, WRITE};
use espalier_actor::Result;
use espalier_actor::keyvalue::KeyValue;

const LIST: &str = "chatlog:messages";
/// The most JSON in one reply, which may have to cross NATS. The same goes for the store's replies.
const MAX_REPLY: usize = 768 << 10;
const BATCH: i32 = (MAX_REPLY / MAX_MESSAGE) as i32;

espalier_actor::actor! { WRITE => write, HISTORY => history }

fn write(message: Message) -> Result<()> {
    KeyValue::new().list_add(LIST, &serde_json::to_string(&message)?).map(drop)
}

fn history(from: u32) -> Result<Vec<Message>> {
    let mut messages = Vec::new();
    let mut size = 0;
    loop {
        let first = i32::try_from(messages.len() as u64 + u64::from(from)).unwrap_or(i32::MAX);
        let batch = KeyValue::new().list_range(LIST, first, first.saturating_add(BATCH - 1))?;
        for item in &batch {
            size += item.len();
            if size > MAX_REPLY && !messages.is_empty() {
                return Ok(messages);
            }
            messages.push(serde_json::from_str(item)?);
        }
        if batch.len() < BATCH as usize {
            return Ok(messages);
        }
    }
}

#[test]
fn a_long_history_comes_in_parts_that_join_up() {
    let _host = espalier_actor::testing::Host::new();
    let sent: Vec<Message> = (0..40)
        .map(|id| Message { id: id.to_string(), body: "x".repeat(30_000), ..Message::default() })
        .collect();
    sent.iter().for_each(|message| write(message.clone()).unwrap());
    let first = history(0).unwrap();
    assert!(first.len() < sent.len());
    assert_eq!(
        [history(first.len() as u32).unwrap(), first].into_iter().rev().flatten().collect::<Vec<_>>(),
        sent
    );
    assert_eq!(history(u32::MAX).unwrap(), []);
}
