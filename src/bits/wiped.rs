//! A growing buffer for secret bytes.

use zeroize::Zeroizing;

/// Bytes that leave no copy behind when they grow.
#[derive(Default)]
pub(crate) struct WipedBytes(Zeroizing<Vec<u8>>);

impl WipedBytes {
    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn push(&mut self, bytes: &[u8]) {
        self.with_room(bytes.len()).extend_from_slice(bytes);
    }

    pub(crate) fn finish(self) -> Zeroizing<Vec<u8>> {
        self.0
    }

    /// The bytes, to which the caller may append at most `more`.
    pub(crate) fn with_room(&mut self, more: usize) -> &mut Vec<u8> {
        if self.0.capacity() - self.0.len() < more {
            let mut larger = Vec::with_capacity(2 * self.0.len() + more);
            larger.extend_from_slice(&self.0);
            self.0 = Zeroizing::new(larger);
        }
        &mut self.0
    }
}
