//! Between a [`Publication`] and the NATS client's own types.

use async_nats::{HeaderMap, HeaderName, HeaderValue, Message};

use super::wire::Publication;

impl Publication {
    /// Its headers, but for any that are malformed.
    pub fn header_map(&self) -> HeaderMap {
        let mut map = HeaderMap::new();
        for (name, value) in
            String::from_utf8_lossy(&self.headers).lines().skip(1).filter_map(|line| line.split_once(':'))
        {
            if let (Ok(name), Ok(value)) = (name.parse::<HeaderName>(), value.trim().parse::<HeaderValue>()) {
                map.append(name, value);
            }
        }
        map
    }
}

impl From<Message> for Publication {
    fn from(message: Message) -> Self {
        let Message { subject, reply, payload, headers, status, description, .. } = message;
        let mut block = String::new();
        if headers.is_some() || status.is_some() {
            block.push_str("NATS/1.0");
            block.extend(
                status
                    .map(|status| status.to_string())
                    .into_iter()
                    .chain(description)
                    .map(|word| format!(" {word}")),
            );
            for (name, values) in headers.iter().flat_map(HeaderMap::iter) {
                block.extend(values.iter().map(|value| format!("\r\n{name}: {value}")));
            }
            block.push_str("\r\n\r\n");
        }
        Self {
            subject: subject.to_string(),
            reply: reply.map(|reply| reply.to_string()),
            headers: block.into(),
            payload,
        }
    }
}
