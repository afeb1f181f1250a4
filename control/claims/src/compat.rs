//! The public items of earlier releases, which keep working.

#![expect(deprecated)]

impl crate::module::Interfaces {
    /// The contracts that it needs claims and links for.
    #[deprecated = "use `Capabilities::contracts_of` of espalier-providers, which knows every capability"]
    pub fn contracts(&self) -> Vec<&'static str> {
        espalier_protocol::shape::contracts(self.all())
    }
}

impl crate::archive::Archive {
    /// Like [`Self::read`], for an archive that may unpack to `limit` bytes.
    #[deprecated = "use `read_with`, and set `Limits::unpacked`"]
    pub fn read_within(
        bytes: &[u8],
        keep: impl Fn(&str) -> bool,
        limit: u64,
    ) -> Result<Self, crate::archive::ArchiveError> {
        Self::read_up_to(bytes, keep, limit, &Default::default())
    }
}

// Its lock no longer implies this. Nothing that is done under that lock can panic half-way.
#[cfg(feature = "ciphers")]
impl std::panic::RefUnwindSafe for crate::session::Receiver {}
#[cfg(feature = "ciphers")]
impl std::panic::UnwindSafe for crate::session::Receiver {}
