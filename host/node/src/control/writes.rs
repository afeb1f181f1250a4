//! Keeps writes about one actor or provider in the order of their arrival, though each runs in a task of its own.

use std::collections::HashMap;
use std::sync::{Mutex, PoisonError};

use futures::FutureExt;
use futures::future::{BoxFuture, OptionFuture};
use tokio_util::sync::CancellationToken;

/// For each subject of a write, what is cancelled once the latest is done.
#[derive(Default)]
pub(crate) struct Writes(Mutex<HashMap<String, CancellationToken>>);

impl Writes {
    /// `write`, to run after every earlier one about `subject`.
    pub(super) fn in_turn<T>(
        &self,
        subject: String,
        write: impl Future<Output = T> + Send + 'static,
    ) -> BoxFuture<'static, T> {
        let (mut latest, done) =
            (self.0.lock().unwrap_or_else(PoisonError::into_inner), CancellationToken::new());
        if latest.len() == latest.capacity() {
            latest.retain(|_, done| !done.is_cancelled());
        }
        let (earlier, done) = (latest.insert(subject, done.clone()), done.drop_guard());
        async move {
            let _done = done;
            OptionFuture::from(earlier.map(CancellationToken::cancelled_owned)).await;
            write.await
        }
        .boxed()
    }
}
