//! What a provider prints, on its way into the host's log: bounded, harmless and without its secrets.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use espalier_protocol::Link;
use espalier_protocol::limits::Limit;
use espalier_protocol::text::{excerpt, printable};
use parking_lot::Mutex;
use serde_json::Value;
use tokio::io::{AsyncRead, AsyncReadExt};

use super::links::is_about_a_check;

const MAX_LINE: usize = 8 << 10;
const LAST_LINES: usize = 5;
/// Shorter link values are ports and switches, and hiding them would garble every line.
const SHORTEST_SECRET: usize = 8;
const MAX_SECRETS: usize = 4096;
/// The pause after each read of 64 KiB or less that is thrown away, so that a flood costs little.
const FLOOD_PAUSE: Duration = Duration::from_millis(5);

pub(super) struct Output {
    name: String,
    lines_per_second: Limit,
    state: Mutex<State>,
}

struct State {
    /// Each key, and what stands for it.
    keys: Vec<(String, String)>,
    /// The same for other secrets, the oldest first.
    secrets: VecDeque<(String, String)>,
    last: VecDeque<String>,
    second_began: Instant,
    lines_this_second: u32,
    dropped_bytes: usize,
}

impl Output {
    pub fn new<'a>(name: &str, lines_per_second: Limit, keys: impl IntoIterator<Item = &'a String>) -> Self {
        let keys = keys.into_iter().map(|key| (key.clone(), "<a key>".to_owned())).collect();
        let state = State {
            keys,
            secrets: VecDeque::new(),
            last: VecDeque::new(),
            second_began: Instant::now(),
            lines_this_second: 0,
            dropped_bytes: 0,
        };
        Self { name: printable(&excerpt(name, 80)).into_owned(), lines_per_second, state: Mutex::new(state) }
    }

    /// Providers print the links that they cannot serve, values and all.
    pub fn hide_values(&self, link: &Link) {
        for (name, value) in &link.values {
            self.hide(value, &format!("<link value {}>", excerpt(name, 40)));
        }
    }

    pub fn hide_configuration(&self, text: &str) {
        self.hide(text, "<its configuration>");
    }

    /// Hides `secret` as Rust and JSON loggers spell it and, if it is JSON itself, each string in it.
    fn hide(&self, secret: &str, name: &str) {
        let inner = |quoted: String| quoted[1..quoted.len() - 1].to_owned();
        let mut texts = vec![secret.to_owned()];
        let mut parts = Vec::from_iter(serde_json::from_str::<Value>(secret));
        while let Some(part) = parts.pop().filter(|_| texts.len() < MAX_SECRETS / 8) {
            match part {
                Value::String(text) => texts.push(text),
                Value::Array(items) => parts.extend(items),
                Value::Object(fields) => parts.extend(fields.into_values()),
                _ => {}
            }
        }
        // Output is read a line at a time.
        let lines =
            texts.iter().flat_map(|text| text.lines().map(str::trim).filter(move |line| line != text));
        let lines: Vec<String> = lines.take(MAX_SECRETS / 8).map(str::to_owned).collect();
        texts.extend(lines);
        let mut state = self.state.lock();
        for text in texts.into_iter().filter(|text| text.len() >= SHORTEST_SECRET) {
            for form in [inner(format!("{text:?}")), text] {
                for form in [inner(Value::from(form.as_str()).to_string()), form] {
                    if state.keys.iter().chain(&state.secrets).all(|(known, _)| *known != form) {
                        state.secrets.push_back((form, name.to_owned()));
                    }
                }
            }
        }
        let excess = state.secrets.len().saturating_sub(MAX_SECRETS);
        state.secrets.drain(..excess);
    }

    pub fn redact(&self, text: &str) -> String {
        let state = self.state.lock();
        let mut present: Vec<_> =
            state.keys.iter().chain(&state.secrets).filter(|(secret, _)| text.contains(secret)).collect();
        // One may be part of another.
        present.sort_by_key(|(secret, _)| std::cmp::Reverse(secret.len()));
        present.into_iter().fold(text.to_owned(), |text, (secret, name)| text.replace(secret, name))
    }

    /// The latest lines, each after a line break.
    pub fn last_lines(&self) -> String {
        self.state.lock().last.iter().map(|line| format!("\n  {line}")).collect()
    }

    /// Logs `stream` until it ends. It is always read, so that the provider never waits for long.
    pub async fn read(self: Arc<Self>, mut stream: impl AsyncRead + Unpin) {
        let mut buffer = vec![0; 64 << 10];
        let mut line = Vec::new();
        let mut is_broken = false;
        while let Ok(count @ 1..) = stream.read(&mut buffer).await {
            let mut rest = &buffer[..count];
            while !rest.is_empty() && self.has_room() {
                let end = rest.iter().position(|byte| *byte == b'\n');
                let piece = rest.split_off(..end.map_or(rest.len(), |end| end + 1)).unwrap_or_default();
                // What is left of a line whose start was dropped could be the end of a secret.
                if !is_broken {
                    line.extend_from_slice(&piece[..piece.len().min(2 * MAX_LINE - line.len())]);
                }
                if end.is_some() || line.len() == 2 * MAX_LINE || is_broken {
                    self.log(&std::mem::take(&mut line));
                    is_broken = end.is_none();
                }
            }
            if !rest.is_empty() {
                self.state.lock().dropped_bytes += line.len() + rest.len();
                line = Vec::new();
                is_broken = !rest.ends_with(b"\n");
                tokio::time::sleep(FLOOD_PAUSE).await;
            }
        }
        self.log(&line);
    }

    fn has_room(&self) -> bool {
        let mut state = self.state.lock();
        if state.second_began.elapsed() >= Duration::from_secs(1) {
            state.second_began = Instant::now();
            state.lines_this_second = 0;
            if let dropped @ 1.. = std::mem::take(&mut state.dropped_bytes) {
                tracing::warn!(provider = %self.name, "dropped {dropped} bytes of output beyond its lines for a second, {}", self.lines_per_second);
            }
        }
        state.lines_this_second < self.lines_per_second.get() as u32
    }

    fn log(&self, line: &[u8]) {
        self.state.lock().lines_this_second += 1;
        let line = excerpt(&self.redact(String::from_utf8_lossy(line).trim()), MAX_LINE);
        let line = printable(&line);
        let provider = &self.name;
        if line.is_empty() {
            return;
        }
        if is_about_a_check(&line) {
            return tracing::debug!(target: "provider", %provider, "{line}");
        }
        let start = &line[..line.floor_char_boundary(64)];
        match () {
            () if start.contains("ERROR") => tracing::error!(target: "provider", %provider, "{line}"),
            () if start.contains("WARN") => tracing::warn!(target: "provider", %provider, "{line}"),
            () => tracing::info!(target: "provider", %provider, "{line}"),
        }
        let mut state = self.state.lock();
        state.last.push_back(excerpt(&line, 300));
        if state.last.len() > LAST_LINES {
            state.last.pop_front();
        }
    }
}

#[tokio::test]
async fn lines_are_cut_escaped_and_without_secrets() {
    let output = Arc::new(Output::new(
        "test",
        espalier_protocol::limits::Limits::default().provider_lines,
        [&"SCSEED".to_owned()],
    ));
    let values = [("URL".into(), "redis://me:\"hunter2\"@db".into()), ("PORT".into(), "80".into())].into();
    let link = Link { values, ..Link::default() };
    output.hide_values(&link);
    let printed = format!("{}\n\r{:?}\r\n\n\x1b[2J SCSEED", "x".repeat(200_000), link.values);
    output.clone().read(printed.as_bytes()).await;
    let expected = format!(
        "\n  {}…\n  {}\n  \\u{{1b}}[2J <a key>",
        "x".repeat(300),
        r#"{"PORT": "80", "URL": "<link value URL>"}"#
    );
    assert_eq!(output.last_lines(), expected);
}

#[test]
fn a_secret_is_hidden_however_a_logger_spells_it() {
    let output = Output::new("test", espalier_protocol::limits::Limits::default().provider_lines, []);
    let secret = "it's \"hunter2\"\\\n";
    output.hide_configuration(&serde_json::json!({ "database": [{ "password": secret }] }).to_string());
    for line in [
        secret.to_owned(),
        format!("{secret:?}"),
        Value::from(secret).to_string(),
        Value::from(format!("{secret:?}")).to_string(),
    ] {
        assert!(!output.redact(&line).contains("hunter2"), "{line}");
    }
}

#[tokio::test]
async fn a_secret_of_several_lines_is_hidden_in_each() {
    let output =
        Arc::new(Output::new("test", espalier_protocol::limits::Limits::default().provider_lines, []));
    let secret = "first-hunter2\r\nsecond-hunter2\n";
    output.hide_values(&Link { values: [("KEY".into(), secret.into())].into(), ..Link::default() });
    output.clone().read(secret.as_bytes()).await;
    assert_eq!(output.last_lines(), "\n  <link value KEY>".repeat(2));
}
