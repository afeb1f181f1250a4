//! Encrypting secrets, so that neither NATS nor JetStream's disk can read or change them.
//!
//! A sealed value is `1.<public key>.<base64url>`: AES-256-GCM-SIV under a key that HKDF-SHA256 derives
//! from that key's seed and the lattice's name. It is bound to the secret's name and key. The nonce is
//! fixed, which this mode is made for: all that shows is whether a value under one name and key is unchanged.

use aws_lc_rs::aead::{AES_256_GCM_SIV, Aad, LessSafeKey, Nonce, UnboundKey};
use aws_lc_rs::hkdf::{HKDF_SHA256, Salt};
use data_encoding::BASE64URL_NOPAD;
use espalier_protocol::StringMap;
use nkeys::KeyPair;

const FORMAT: &str = "1";

/// Seals and opens the secrets of one lattice.
pub struct Sealer {
    /// Each with the public key that it is known by. There is at least one, and the first seals.
    keys: Vec<(String, LessSafeKey)>,
}

impl Sealer {
    /// It seals with `current`, and also opens what any of `former` sealed. All must have their seeds.
    pub fn new(lattice: &str, current: &KeyPair, former: &[KeyPair]) -> Result<Self, String> {
        let derive = |pair: &KeyPair| {
            let seed = pair.seed().map_err(|error| error.to_string())?;
            let root = Salt::new(HKDF_SHA256, b"espalier secrets 1").extract(seed.as_bytes());
            let info = [lattice.as_bytes()];
            let key = root.expand(&info, &AES_256_GCM_SIV).map_err(|error| error.to_string())?;
            Ok((pair.public_key(), LessSafeKey::new(UnboundKey::from(key))))
        };
        Ok(Self { keys: [current].into_iter().chain(former).map(derive).collect::<Result<_, String>>()? })
    }

    /// `values`, of the secret `name`, each sealed.
    pub fn seal(&self, name: &str, values: &StringMap) -> StringMap {
        let (id, cipher) = &self.keys[0];
        let seal = |(key, value): (&String, &String)| {
            let mut bytes = value.clone().into_bytes();
            cipher
                .seal_in_place_append_tag(nonce(), place(name, key), &mut bytes)
                .expect("a value is far below 64 GiB");
            (key.clone(), format!("{FORMAT}.{id}.{}", BASE64URL_NOPAD.encode(&bytes)))
        };
        values.iter().map(seal).collect()
    }

    /// The reverse of [`Self::seal`].
    pub fn open(&self, name: &str, sealed: &StringMap) -> Result<StringMap, String> {
        let open = |(key, sealed): (&String, &String)| {
            let damaged = || {
                format!(
                    "the key {key:?} of the secret {name:?} was altered, or sealed for another place; put it again"
                )
            };
            let [FORMAT, id, text] = sealed.split('.').collect::<Vec<_>>()[..] else { return Err(damaged()) };
            let Some((_, cipher)) = self.keys.iter().find(|(known, _)| known == id) else {
                return Err(format!(
                    "the secret {name:?} is sealed with the key {}, and the key here is {}; give `wash` and every host the \
                     same --secrets-seed or, without one, the same --cluster-seed",
                    espalier_protocol::text::excerpt(id, 56),
                    self.keys[0].0
                ));
            };
            let mut bytes = BASE64URL_NOPAD.decode(text.as_bytes()).map_err(|_| damaged())?;
            let value = cipher.open_in_place(nonce(), place(name, key), &mut bytes).map_err(|_| damaged())?;
            Ok((key.clone(), str::from_utf8(value).map_err(|_| damaged())?.to_owned()))
        };
        sealed.iter().map(open).collect()
    }
}

fn nonce() -> Nonce {
    Nonce::assume_unique_for_key([0; 12])
}

fn place(name: &str, key: &str) -> Aad<String> {
    Aad::from(format!("{}:{name}{key}", name.len()))
}

#[test]
fn a_value_opens_only_with_its_key_and_in_its_place() {
    let [old, new] = [(); 2].map(|()| crate::KeyKind::Cluster.generate().unwrap());
    let values = StringMap::from([("url".to_owned(), "correct-horse".to_owned())]);
    let sealer = |lattice, current, former| Sealer::new(lattice, current, former).unwrap();
    let sealed = sealer("a", &old, &[]).seal("db", &values);
    assert!(!sealed["url"].contains("horse"));
    assert_eq!(sealer("a", &new, std::slice::from_ref(&old)).open("db", &sealed).unwrap(), values);
    assert!(sealer("a", &new, &[]).open("db", &sealed).unwrap_err().contains(&old.public_key()));
    let moved = StringMap::from([("rl".to_owned(), sealed["url"].clone())]);
    let cut = StringMap::from([("url".to_owned(), sealed["url"][..sealed["url"].len() - 4].to_owned())]);
    for (lattice, name, sealed) in [
        ("b", "db", &sealed),
        ("a", "dc", &sealed),
        ("a", "dbu", &moved),
        ("a", "db", &cut),
        ("a", "db", &values),
    ] {
        assert!(sealer(lattice, &old, &[]).open(name, sealed).unwrap_err().contains("altered"));
    }
}
