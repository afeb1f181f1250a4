//! The latest lines of each guest, for `wash logs`. They are kept in memory, and the oldest make room.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use espalier_protocol::limits::Limits;
use espalier_protocol::logs::{Channel, Line, LogPage, LogQuery};
use parking_lot::Mutex;
use tokio::sync::Notify;

/// A page must fit in a NATS message even if JSON escapes every byte of it.
const MAX_PAGE_BYTES: usize = 128 << 10;
const WAIT: Duration = Duration::from_secs(1);

fn size(line: &Line) -> usize {
    line.text.len() + 64
}

struct Ring {
    lines: VecDeque<Line>,
    /// The number of the first line, counting from the guest's first.
    first: u64,
    bytes: usize,
    written: Instant,
}

#[derive(Default)]
struct Rings {
    by_guest: HashMap<String, Ring>,
    bytes: usize,
}

#[derive(Default)]
pub(crate) struct Logs {
    rings: Mutex<Rings>,
    grown: Notify,
    limits: Arc<Limits>,
}

impl Logs {
    pub fn new(limits: Arc<Limits>) -> Self {
        Self { limits, ..Self::default() }
    }

    pub fn write(&self, guest: &str, channel: Channel, text: &str) {
        let time_ms =
            SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64);
        let line = Line { time_ms, channel, text: text.to_owned() };
        let written = Instant::now();
        let mut rings = self.rings.lock();
        let Rings { by_guest, bytes } = &mut *rings;
        let ring = by_guest.entry(guest.to_owned()).or_insert(Ring {
            lines: VecDeque::new(),
            first: 0,
            bytes: 0,
            written,
        });
        *bytes -= ring.bytes;
        ring.bytes += size(&line);
        ring.written = written;
        ring.lines.push_back(line);
        while ring.bytes > self.limits.guest_log.get()
            && let Some(oldest) = ring.lines.pop_front()
        {
            ring.bytes -= size(&oldest);
            ring.first += 1;
        }
        *bytes += ring.bytes;
        if *bytes > self.limits.guest_logs.get() {
            rings.make_room(self.limits.guest_logs.get());
        }
        drop(rings);
        self.grown.notify_waiters();
    }

    pub async fn read(&self, query: &LogQuery) -> LogPage {
        let end = tokio::time::Instant::now() + if query.wait { WAIT } else { Duration::ZERO };
        loop {
            let grown = self.grown.notified();
            let page =
                self.rings.lock().by_guest.get(&query.guest).map(|ring| ring.page(query)).unwrap_or_default();
            if !page.lines.is_empty() || tokio::time::Instant::now() >= end {
                return page;
            }
            let _ = tokio::time::timeout_at(end, grown).await;
            // Another guest's flood must not keep this busy, and this guest's lines come in batches.
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }
}

impl Rings {
    /// Forgets the guests that have been quiet for longest, until a quarter of the room is free.
    fn make_room(&mut self, limit: usize) {
        let mut guests: Vec<_> =
            self.by_guest.iter().map(|(guest, ring)| (ring.written, guest.clone())).collect();
        guests.sort();
        for (_, guest) in guests {
            if self.bytes > limit / 4 * 3 {
                self.bytes -= self.by_guest.remove(&guest).map_or(0, |ring| ring.bytes);
            }
        }
    }
}

impl Ring {
    fn page(&self, query: &LogQuery) -> LogPage {
        let end = self.first + self.lines.len() as u64;
        let tail = query.tail.map_or(0, |tail| end.saturating_sub(tail as u64)).max(self.first);
        // A place beyond the end is from before this guest was forgotten.
        let wanted = query.from.map_or(tail, |from| if from > end { 0 } else { from });
        let start = wanted.max(self.first);
        let mut bytes = 0;
        let fits = |line: &&Line| {
            bytes += size(line);
            bytes <= MAX_PAGE_BYTES
        };
        let lines: Vec<Line> =
            self.lines.range((start - self.first) as usize..).take_while(fits).cloned().collect();
        let next = start + lines.len() as u64;
        LogPage { lines, missed: start - wanted, next, has_more: next < end }
    }
}

#[tokio::test]
async fn a_flood_is_bounded_and_a_reader_learns_what_it_missed() {
    let logs = Logs::default();
    let line = "x".repeat(960);
    for guest in 0..40 {
        (0..2000).for_each(|_| logs.write(&guest.to_string(), Channel::Stdout, &line));
    }
    assert!(logs.rings.lock().bytes <= logs.limits.guest_logs.get());
    let read = async |guest: &str, from, tail| {
        logs.read(&LogQuery { guest: guest.into(), from, tail, wait: false }).await
    };
    assert!(read("0", None, None).await.lines.is_empty());
    let page = read("39", Some(0), None).await;
    assert_eq!((page.missed, page.lines.len(), page.has_more), (2000 - 1024, 128, true));
    let page = read("39", None, Some(3)).await;
    assert_eq!((page.missed, page.lines.len(), page.next, page.has_more), (0, 3, 2000, false));
}
