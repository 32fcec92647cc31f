//! Bits that must not outlive their use.

use std::fmt;

use subtle::ConstantTimeEq;

use super::{Bits, WipedBytes, wipe_words};

/// Secret bits: wiped on drop, compared in constant time, never printed and never cloned.
#[derive(Default)]
pub struct SecretBits(Bits);

impl SecretBits {
    /// Returns the number of bits, which is public.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Returns whether there are no bits.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Lends the bits out. A copy made from them is the caller's to wipe.
    pub fn expose(&self) -> &Bits {
        &self.0
    }

    /// Lends the bits out to be changed in place.
    #[doc(hidden)]
    pub fn expose_mut(&mut self) -> &mut Bits {
        &mut self.0
    }

    /// Returns the packed bytes, in a buffer that wipes itself.
    #[doc(hidden)]
    pub fn to_packed(&self) -> WipedBytes {
        self.0.to_packed().into()
    }
}

impl From<Bits> for SecretBits {
    fn from(bits: Bits) -> Self {
        Self(bits)
    }
}

impl PartialEq for SecretBits {
    fn eq(&self, other: &Self) -> bool {
        self.len() == other.len() && bool::from(self.0.words().ct_eq(other.0.words()))
    }
}

impl Eq for SecretBits {}

impl fmt::Debug for SecretBits {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SecretBits({} hidden)", self.len())
    }
}

impl Drop for SecretBits {
    fn drop(&mut self) {
        wipe_words(std::mem::take(&mut self.0.inner).into_vec());
    }
}
