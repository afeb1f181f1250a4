//! What all links or actors of a host draw on, such as memory for bodies, and how much of it one of them may hold.
//!
//! The last eighth of a pool goes only to a holder that leaves as much free as it holds. So the first holder
//! that is flooded stops at seven eighths, and each further one at half of what is left.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use espalier_protocol::limits::Limit;

/// An amount of something that a limit bounds.
#[derive(Debug)]
pub struct Pool {
    limit: Limit,
    taken: AtomicUsize,
}

impl Pool {
    /// One of which nothing is taken yet.
    pub fn new(limit: &Limit) -> Arc<Self> {
        Arc::new(Self { limit: limit.clone(), taken: AtomicUsize::new(0) })
    }

    /// How much is not taken.
    pub fn free(&self) -> usize {
        self.limit.get().saturating_sub(self.taken.load(Relaxed))
    }

    /// `holder` is what a refusal calls the owner of the share, such as `link`.
    pub fn share(self: &Arc<Self>, holder: &'static str) -> Arc<Share> {
        Arc::new(Share { pool: self.clone(), holder, held: AtomicUsize::new(0) })
    }
}

/// What one link, port or actor holds of a pool.
pub struct Share {
    pool: Arc<Pool>,
    holder: &'static str,
    held: AtomicUsize,
}

impl Share {
    /// Takes `amount` until the permit is dropped.
    pub fn take(self: &Arc<Self>, amount: usize) -> Result<Permit, Shortage> {
        self.add(amount, amount, 0).map(|()| Permit { share: self.clone(), amount })
    }

    /// Adds `amount` to a `permit` of this share, or makes the first.
    pub fn take_more(self: &Arc<Self>, permit: &mut Option<Permit>, amount: usize) -> Result<(), Shortage> {
        match permit {
            Some(permit) => self.add(amount, amount, permit.amount).map(|()| permit.amount += amount),
            None => self.take(amount).map(|first| *permit = Some(first)),
        }
    }

    /// Adds `amount` to the share, of which `fresh` has not been taken from the pool yet, for a permit that has `own` of it.
    fn add(&self, amount: usize, fresh: usize, own: usize) -> Result<(), Shortage> {
        let Pool { limit, taken } = &*self.pool;
        let held = self.held.fetch_add(amount, Relaxed) + amount;
        let most = limit.get() - held.min(limit.get() / 8);
        // One body may be as large as the limit, if it is all that the pool holds.
        let fits = |taken: usize| taken + fresh <= if taken == own { limit.get() } else { most };
        let outcome = taken.fetch_update(Relaxed, Relaxed, |taken| fits(taken).then_some(taken + fresh));
        outcome.map(drop).map_err(|taken| {
            self.held.fetch_sub(amount, Relaxed);
            Shortage {
                pool: self.pool.clone(),
                holder: (taken + fresh <= limit.get()).then_some(self.holder),
            }
        })
    }
}

/// A part of a share, which goes back to the pool on drop.
pub struct Permit {
    share: Arc<Share>,
    amount: usize,
}

impl Permit {
    /// Makes it a part of `share`, which must be of the same pool.
    pub fn move_to(&mut self, share: &Arc<Share>) -> Result<(), Shortage> {
        if !Arc::ptr_eq(&self.share, share) {
            share.add(self.amount, 0, self.amount)?;
            std::mem::replace(&mut self.share, share.clone()).held.fetch_sub(self.amount, Relaxed);
        }
        Ok(())
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.share.held.fetch_sub(self.amount, Relaxed);
        self.share.pool.taken.fetch_sub(self.amount, Relaxed);
    }
}

/// What would have been passed, in words that follow "would pass".
#[derive(Debug)]
pub struct Shortage {
    pool: Arc<Pool>,
    /// Present if the pool has room, but keeps it for others.
    holder: Option<&'static str>,
}

impl fmt::Display for Shortage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.holder {
            Some(holder) => write!(f, "this {holder}'s share of {}", self.pool.limit),
            None => self.pool.limit.fmt(f),
        }
    }
}

impl std::error::Error for Shortage {}

#[cfg(test)]
mod tests {
    use espalier_protocol::limits::Limits;

    use super::*;

    fn fill(share: &Arc<Share>) -> Vec<Permit> {
        std::iter::from_fn(|| share.take(1 << 20).ok()).collect()
    }

    #[test]
    fn each_flooded_link_leaves_room_for_the_next() {
        let pool = Pool::new(&Limits::default().held_bodies);
        let held: Vec<_> = (0..5).map(|_| fill(&pool.share("link"))).collect();
        assert_eq!(held.iter().map(Vec::len).collect::<Vec<_>>(), [448, 32, 16, 8, 4]);
        drop(held);
        assert_eq!(fill(&pool.share("link")).len(), 448);
        assert!(pool.share("link").take(512 << 20).is_ok());
    }

    #[test]
    fn a_permit_moves_only_to_a_share_that_has_room() {
        let pool = Pool::new(&Limits::default().held_bodies);
        let [port, flooded, other] = ["port", "link", "link"].map(|holder| pool.share(holder));
        let _held = fill(&flooded);
        let mut permit = port.take(1).unwrap();
        let refusal = permit.move_to(&flooded).unwrap_err();
        assert_eq!(refusal.to_string(), "this link's share of 512 MiB (--max-held-bodies)");
        permit.move_to(&other).unwrap();
        assert_eq!([&port, &other].map(|share| share.held.load(Relaxed)), [0, 1]);
    }
}
