//! How this host's providers fare with their links, for its reports to the scheduler.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use espalier_protocol::LinkStatus;
use espalier_protocol::schedule::fingerprint;

use crate::router::{Bindings, LocalProvider};

/// While no link is bound or closed, a result holds for this long for each link in it. So a host with a few hundred asks
/// its bindings at every heartbeat, and one with ten thousand spends no more time on that.
const FOR_EACH: Duration = Duration::from_millis(1);

#[derive(Default)]
pub(super) struct LinkStatusCache {
    /// By the fingerprint of the stored link.
    pub statuses: BTreeMap<String, LinkStatus>,
    pub fingerprint: String,
    /// The bindings and any outage of each provider, when it was taken.
    sources: Vec<(Arc<Bindings>, Option<Arc<String>>)>,
    expires: Option<Instant>,
}

impl LinkStatusCache {
    pub fn refresh(&mut self, providers: &[Arc<LocalProvider>]) {
        let sources: Vec<_> =
            providers.iter().map(|provider| (provider.bindings(), provider.outage())).collect();
        let mut pairs = sources.iter().zip(&self.sources);
        if self.expires.is_some_and(|end| Instant::now() < end)
            && sources.len() == self.sources.len()
            && pairs.all(|(now, then)| Arc::ptr_eq(&now.0, &then.0) && now.1 == then.1)
        {
            return;
        }
        let statuses = providers.iter().flat_map(|provider| provider.link_statuses());
        self.statuses =
            statuses.filter_map(|(status, route)| Some((route?.fingerprint.clone(), status))).collect();
        self.fingerprint = fingerprint(&self.statuses);
        self.sources = sources;
        self.expires = Some(Instant::now() + FOR_EACH * self.statuses.len() as u32);
    }
}
