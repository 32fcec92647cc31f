//! The secret that authenticates one block.

use std::fmt;

use subtle::ConstantTimeEq;

use crate::distill::Error;
use qdistill_core::bits::WipedBytes;
use qdistill_core::protocol::{HashKeys, PAD_BYTES, Pad, PadName, Role};

/// Random secret bytes that both sides have, for one call of [`Party::distill`](super::Party::distill).
///
/// **Never give the same bytes to two calls, however the first ended.** Share a stock beforehand, and
/// erase each from it durably before the call. Refill the stock from the keys that are made.
pub struct AuthKey(pub(super) WipedBytes);

impl AuthKey {
    /// The length of the secret: a hash key and a one-time pad for each side's authentication tag.
    pub const BYTES: usize = HashKeys::BYTES + 2 * PAD_BYTES;

    /// Takes a copy of exactly [`AuthKey::BYTES`] bytes. It refuses some that are plainly not random.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        if bytes.len() != Self::BYTES {
            return Err(Error::Input(format!(
                "an authentication key has {} bytes, not {}",
                Self::BYTES,
                bytes.len()
            )));
        }
        // Under a hash key of zeros, every transcript has the same tag. Random bytes fail with a chance of 2^-64.
        let is_constant = |word: &[u8]| word[1..].ct_eq(&word[..PAD_BYTES - 1]).into();
        if bytes.chunks(PAD_BYTES).any(is_constant)
            || bytes.iter().fold(0, |any, byte| any | byte) < 0x80
        {
            return Err(Error::input(
                "an authentication key must be random bytes, and not text or a filler",
            ));
        }
        Ok(Self(bytes.to_vec().into()))
    }

    pub(super) fn hash_keys(&self) -> HashKeys {
        HashKeys::from_bytes(&self.0[..HashKeys::BYTES]).expect("it starts with two keys")
    }

    pub(super) fn pad(&self, signer: Role) -> Pad {
        let bytes = &self.0[HashKeys::BYTES + signer.index() * PAD_BYTES..][..PAD_BYTES];
        Pad::new(PadName::default(), bytes).expect("the slice is one pad long")
    }
}

impl fmt::Debug for AuthKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("AuthKey(hidden)")
    }
}
