//! A cheap proof for calls from one host to another, in place of a signature on each.
//!
//! The two exchange ephemeral X25519 keys, each signed with a cluster key, and derive a key for HMAC-SHA256 with HKDF. A
//! message is `id (16) | number (8) | age in ms (4) | content | MAC (32)`. The receiver takes each number once, and only
//! within the time for which a signed call is believed. Both measure that from the exchange, so no clocks are compared.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use aws_lc_rs::agreement::{EphemeralPrivateKey, UnparsedPublicKey, X25519, agree_ephemeral};
use aws_lc_rs::hkdf::{HKDF_SHA256, Salt};
use aws_lc_rs::hmac;
use aws_lc_rs::rand::SystemRandom;
use data_encoding::BASE64URL_NOPAD;
use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::cluster::WINDOW_SECONDS;
use crate::{Cluster, unix_now};

/// After this long, a caller agrees on a new key.
pub const ROTATION: Duration = Duration::from_secs(300);
/// After this long, a receiver takes nothing more under the old one.
const LIFETIME: Duration = Duration::from_secs(600);
const MAX_SESSIONS: usize = 4096;
/// How many later messages may overtake one. It is a multiple of 64.
const WINDOW: u64 = 1 << 14;
const HEAD: usize = 28;
const MAC: usize = 32;

/// One side's half of the exchange.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Greeting {
    key: String,
    time: u64,
    proof: String,
}

/// Why a message is not taken.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Rejection {
    /// Its key has expired, or was never agreed with this process. A caller may send the call another way.
    #[error("its key is not known here")]
    Unknown,
    /// It was made or changed without the key.
    #[error("its MAC is wrong")]
    Forged,
    /// It has been taken before, or may have been.
    #[error("it is a replay of an earlier one")]
    Replayed,
    /// It was held back, or its caller's machine has slept. It can never be taken now, so a caller may send the call another way.
    #[error("it was sent more than {WINDOW_SECONDS} s ago")]
    Stale,
}

/// An exchange that a caller has begun.
pub struct Hello {
    secret: EphemeralPrivateKey,
    statement: String,
    /// What to send.
    pub greeting: Greeting,
}

/// A new key, and a greeting that vouches for it after `context`. The text is what was signed.
fn greet(cluster: &Cluster, context: &str) -> Option<Hello> {
    let secret = EphemeralPrivateKey::generate(&X25519, &SystemRandom::new()).ok()?;
    let key = BASE64URL_NOPAD.encode(secret.compute_public_key().ok()?.as_ref());
    let time = unix_now();
    let statement = format!("{context} {time} {key}");
    Some(Hello {
        secret,
        greeting: Greeting { key, time, proof: cluster.sign_statement(&statement)? },
        statement,
    })
}

impl Greeting {
    /// What it has signed after `context`, if the cluster believes that.
    fn statement(&self, cluster: &Cluster, context: &str) -> Option<String> {
        let statement = format!("{context} {} {}", self.time, self.key);
        (self.time.abs_diff(unix_now()) <= WINDOW_SECONDS
            && cluster.verify_statement(&self.proof, &statement))
        .then_some(statement)
    }
}

/// The receiver's statement begins with the caller's, so each key is bound to the whole exchange.
fn derive(secret: EphemeralPrivateKey, other: &Greeting, transcript: &str) -> Option<([u8; 16], hmac::Key)> {
    let public = UnparsedPublicKey::new(&X25519, BASE64URL_NOPAD.decode(other.key.as_bytes()).ok()?);
    let key = agree_ephemeral(secret, public, (), |shared| {
        let root = Salt::new(HKDF_SHA256, b"espalier session 1").extract(shared);
        let info = [transcript.as_bytes()];
        root.expand(&info, hmac::HMAC_SHA256).map(hmac::Key::from).map_err(drop)
    });
    Some((*Sha256::digest(transcript).first_chunk()?, key.ok()?))
}

fn addressed(host: &str) -> String {
    format!("espalier session 1 {host}")
}

impl Hello {
    /// Begins an exchange with the host whose id is `host`.
    pub fn new(cluster: &Cluster, host: &str) -> Option<Self> {
        greet(cluster, &addressed(host))
    }

    /// Ends it, if a member of the cluster made `answer` for this very greeting.
    pub fn finish(self, cluster: &Cluster, answer: &Greeting) -> Option<Sender> {
        let (id, key) = derive(self.secret, answer, &answer.statement(cluster, &self.statement)?)?;
        Some(Sender { id, key, next: AtomicU64::new(0), began: Instant::now() })
    }
}

/// The caller's end of a session.
pub struct Sender {
    id: [u8; 16],
    key: hmac::Key,
    next: AtomicU64,
    began: Instant,
}

impl Sender {
    /// The time since the exchange.
    pub fn age(&self) -> Duration {
        self.began.elapsed()
    }

    /// A message with what `write` adds as its content, which takes about `size` bytes.
    pub fn seal(&self, size: usize, write: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
        let mut message = Vec::with_capacity(HEAD + size + MAC);
        message.extend(self.id);
        message.extend(self.next.fetch_add(1, Relaxed).to_le_bytes());
        message.extend(u32::try_from(self.age().as_millis()).unwrap_or(u32::MAX).to_le_bytes());
        write(&mut message);
        let mac = hmac::sign(&self.key, &message);
        message.extend_from_slice(mac.as_ref());
        message
    }
}

struct Session {
    key: hmac::Key,
    /// The public key in the greeting that began it.
    greeting: String,
    began: Instant,
    seen: Mutex<ReplayWindow>,
}

/// A bit for each of the latest numbers, in a ring.
struct ReplayWindow {
    /// One more than the highest.
    end: u64,
    bits: [u64; WINDOW as usize / 64],
}

impl ReplayWindow {
    /// Whether `number` is new. From now on it is not.
    fn is_first(&mut self, number: u64) -> bool {
        let place = |number: u64| ((number % WINDOW / 64) as usize, 1 << (number % 64));
        if self.end.saturating_sub(number) > WINDOW {
            return false;
        }
        for (word, bit) in (self.end.max(number.saturating_sub(WINDOW))..=number).map(place) {
            self.bits[word] &= !bit;
        }
        let (word, bit) = place(number);
        self.end = self.end.max(number.saturating_add(1));
        let is_first = self.bits[word] & bit == 0;
        self.bits[word] |= bit;
        is_first
    }
}

/// One host's end of the sessions that others have with it.
#[derive(Default)]
pub struct Receiver(RwLock<HashMap<[u8; 16], Arc<Session>>>);

impl Receiver {
    /// The answer to `greeting`, if a member of the cluster made that for `host`, it is new, and there is room.
    pub fn answer(&self, cluster: &Cluster, host: &str, greeting: &Greeting) -> Option<Greeting> {
        let Hello { secret, statement, greeting: answer } =
            greet(cluster, &greeting.statement(cluster, &addressed(host))?)?;
        let (id, key) = derive(secret, greeting, &statement)?;
        let mut sessions = self.0.write();
        sessions.retain(|_, session| session.began.elapsed() < LIFETIME);
        if sessions.len() >= MAX_SESSIONS || sessions.values().any(|session| session.greeting == greeting.key)
        {
            return None;
        }
        let seen = Mutex::new(ReplayWindow { end: 0, bits: [0; _] });
        sessions.insert(
            id,
            Arc::new(Session { key, greeting: greeting.key.clone(), began: Instant::now(), seen }),
        );
        Some(answer)
    }

    /// Where the content of `message` is, if its caller sent exactly this, lately, and it has not come before.
    pub fn open(&self, message: &[u8], now: Instant) -> Result<Range<usize>, Rejection> {
        let parts = || {
            let (covered, mac) = message.split_last_chunk::<MAC>()?;
            let (id, rest) = covered.split_first_chunk::<16>()?;
            let (number, rest) = rest.split_first_chunk()?;
            Some((id, u64::from_le_bytes(*number), u32::from_le_bytes(*rest.first_chunk()?), covered, mac))
        };
        let (id, number, sent_at, covered, mac) = parts().ok_or(Rejection::Forged)?;
        let session = self.0.read().get(id).cloned();
        let session = session.filter(|session| now < session.began + LIFETIME).ok_or(Rejection::Unknown)?;
        hmac::verify(&session.key, covered, mac).map_err(|_| Rejection::Forged)?;
        let latest =
            session.began + Duration::from_millis(sent_at.into()) + Duration::from_secs(WINDOW_SECONDS);
        match session.seen.lock().is_first(number) {
            false => Err(Rejection::Replayed),
            true if now > latest => Err(Rejection::Stale),
            true => Ok(HEAD..covered.len()),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn cluster() -> Cluster {
        Cluster::new(crate::KeyKind::Cluster.generate().unwrap(), &[])
    }

    #[test]
    fn only_members_agree_on_a_key_and_only_with_the_host_and_greeting_that_they_mean() {
        let ours = cluster();
        let receiver = Receiver::default();
        let stranger = Cluster::new(crate::KeyKind::Cluster.generate().unwrap(), ours.issuers());
        let hello = || Hello::new(&ours, "a").unwrap();
        assert!(receiver.answer(&ours, "a", &Hello::new(&stranger, "a").unwrap().greeting).is_none());
        assert!(receiver.answer(&ours, "b", &hello().greeting).is_none());
        assert!(
            receiver
                .answer(&ours, "a", &Greeting { key: hello().greeting.key, ..hello().greeting })
                .is_none()
        );
        assert!(hello().finish(&ours, &receiver.answer(&ours, "a", &hello().greeting).unwrap()).is_none());
        let hello = hello();
        let answer = receiver.answer(&stranger, "a", &hello.greeting).unwrap();
        assert!(hello.finish(&ours, &answer).is_none());
    }

    #[test]
    fn a_message_is_taken_once_whole_and_in_time() {
        let cluster = cluster();
        let receiver = Receiver::default();
        let now = Instant::now();
        let hello = Hello::new(&cluster, "a").unwrap();
        let answer = receiver.answer(&cluster, "a", &hello.greeting).unwrap();
        assert!(receiver.answer(&cluster, "a", &hello.greeting).is_none());
        let sender = hello.finish(&cluster, &answer).unwrap();
        let [message, late] = [(); 2].map(|()| sender.seal(0, |message| message.extend(b"call")));
        for place in 0..message.len() {
            let mut altered = message.clone();
            altered[place] ^= 1;
            assert_eq!(
                receiver.open(&altered, now),
                Err(if place < 16 { Rejection::Unknown } else { Rejection::Forged })
            );
            assert_eq!(receiver.open(&message[..place], now), Err(Rejection::Forged));
        }
        assert_eq!(receiver.open(&late, now + Duration::from_secs(200)), Err(Rejection::Stale));
        assert_eq!(receiver.open(&message, now + 2 * LIFETIME), Err(Rejection::Unknown));
        assert_eq!(&message[receiver.open(&message, now).unwrap()], b"call");
        assert_eq!(receiver.open(&message, now), Err(Rejection::Replayed));
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 64, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn a_number_is_new_unless_it_has_come_or_is_far_behind(numbers in proptest::collection::vec((0..6u64, 0..4u64), 0..40)) {
            let mut seen = ReplayWindow { end: 0, bits: [0; _] };
            let mut all = std::collections::BTreeSet::new();
            for number in numbers.into_iter().map(|(half, offset)| half * WINDOW / 2 + offset) {
                let is_recent = all.last().is_none_or(|highest| number + WINDOW > *highest);
                prop_assert_eq!(seen.is_first(number), all.insert(number) && is_recent);
            }
        }
    }
}
