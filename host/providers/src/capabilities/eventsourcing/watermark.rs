//! How far a stream has been read, for those who wait for a sequence. A watch would wake them all at each step.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use tokio::sync::oneshot;

#[derive(Default)]
struct State {
    sequence: u64,
    waiting: BTreeMap<u64, Vec<oneshot::Sender<()>>>,
}

#[derive(Default)]
pub(super) struct Watermark(Mutex<State>);

impl Watermark {
    pub fn advance(&self, sequence: u64) {
        let mut state = self.0.lock();
        state.sequence = sequence;
        while let Some(first) = state.waiting.first_entry().filter(|first| *first.key() <= sequence) {
            first.remove().into_iter().for_each(|waiter| _ = waiter.send(()));
        }
    }

    pub async fn reached(&self, sequence: u64) {
        let (waiter, reached) = oneshot::channel();
        match &mut *self.0.lock() {
            state if state.sequence < sequence => state.waiting.entry(sequence).or_default().push(waiter),
            _ => return,
        }
        let _ = reached.await;
    }
}

#[test]
fn a_waiter_goes_on_only_at_its_own_sequence() {
    use futures::FutureExt;
    let watermark = Watermark::default();
    let mut waiters = [2, 3].map(|sequence| Box::pin(watermark.reached(sequence)));
    assert_eq!(waiters.each_mut().map(|waiter| waiter.now_or_never()), [None, None]);
    watermark.advance(2);
    assert_eq!(waiters.map(|waiter| waiter.now_or_never()), [Some(()), None]);
    assert!(watermark.reached(1).now_or_never().is_some());
}
