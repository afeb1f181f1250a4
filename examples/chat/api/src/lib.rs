//! `mcchat/api`: stores a message through the log, and relays it to every channel but its source.
//! It needs no capability.

use chat_protocol::{CHANNELS, CHATLOG, HISTORY, Message, RELAY, SUBMIT, WRITE};
use espalier_actor::{Result, log, random};

espalier_actor::actor! {
    SUBMIT => submit,
    HISTORY => |from| CHATLOG.call(HISTORY, &from),
}

fn submit(message: Message) -> Result<Message> {
    let message = Message { id: random::uuid()?, ..message };
    CHATLOG.call(WRITE, &message)?;
    for (name, channel) in CHANNELS.into_iter().filter(|(name, _)| *name != message.channel_name) {
        // The message is stored, so its sender must not be told to send it again.
        if let Err(error) = channel.call(RELAY, &message) {
            log::warn(format!("the {name} channel missed the message {}: {error}", message.id));
        }
    }
    Ok(message)
}

#[cfg(test)]
mod tests {
    use espalier_actor::testing::Host;

    use super::*;

    fn from_http() -> Message {
        Message { channel_name: "http".into(), ..Message::default() }
    }

    #[test]
    fn a_channel_that_is_down_does_not_fail_a_stored_message() {
        let host = Host::new();
        host.on("mcchat/chatlog", WRITE, |_| Ok(()));
        host.fail("mcchat/nats", "not running");
        let id = submit(from_http()).unwrap().id;
        assert_eq!(host.logs(), [format!("warn: the nats channel missed the message {id}: not running")]);
    }

    #[test]
    fn what_is_not_stored_is_not_relayed() {
        let host = Host::new();
        host.fail("mcchat/chatlog", "the store is down");
        host.on("mcchat/nats", RELAY, |_| panic!("relayed"));
        assert!(submit(from_http()).is_err());
    }
}
