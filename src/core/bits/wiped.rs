//! A buffer for secret bytes.

use std::ops::{Deref, DerefMut};

use subtle::ConstantTimeEq;
use zeroize::{Zeroize, optimization_barrier};

/// Bytes that leave no copy behind when they grow or are dropped. Use this type for all secret
/// bytes: it wipes them as one slice, which is many times faster than `Zeroizing` going byte by
/// byte.
#[derive(Default)]
pub struct WipedBytes(Vec<u8>);

impl WipedBytes {
    /// Makes a buffer of `len` zeros.
    pub fn zeros(len: usize) -> Self {
        Self(vec![0; len])
    }

    /// Makes an empty buffer with room for `len` bytes.
    pub fn with_capacity(len: usize) -> Self {
        Self(Vec::with_capacity(len))
    }

    /// Appends `bytes`.
    pub fn push(&mut self, bytes: &[u8]) {
        self.with_room(bytes.len()).extend_from_slice(bytes);
    }

    /// Appends `bytes` if there is memory for them, and returns whether there was.
    pub fn try_push(&mut self, bytes: &[u8]) -> bool {
        if self.0.capacity() - self.0.len() < bytes.len() {
            let mut larger = Vec::new();
            if larger.try_reserve_exact(2 * self.0.len() + bytes.len()).is_err() {
                return false;
            }
            larger.extend_from_slice(&self.0);
            *self = Self(larger);
        }
        self.0.extend_from_slice(bytes);
        true
    }

    /// Shortens the buffer to `len` bytes. What is cut off stays in the allocation, and is wiped
    /// with it.
    pub fn truncate(&mut self, len: usize) {
        self.0.truncate(len);
    }

    /// Lends out the vector, with room for `more` bytes. The caller must append no more than that,
    /// or the vector would move and leave a copy behind.
    pub fn with_room(&mut self, more: usize) -> &mut Vec<u8> {
        if self.0.capacity() - self.0.len() < more {
            let mut larger = Vec::with_capacity(2 * self.0.len() + more);
            larger.extend_from_slice(&self.0);
            *self = Self(larger);
        }
        &mut self.0
    }
}

impl From<Vec<u8>> for WipedBytes {
    fn from(bytes: Vec<u8>) -> Self {
        Self(bytes)
    }
}

impl Deref for WipedBytes {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl AsRef<[u8]> for WipedBytes {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl DerefMut for WipedBytes {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.0
    }
}

impl Drop for WipedBytes {
    fn drop(&mut self) {
        self.0.spare_capacity_mut().zeroize();
        wipe(&mut self.0);
    }
}

/// Overwrites numbers with zeros, as one slice.
pub(crate) fn wipe<T: Copy + Default>(items: &mut [T]) {
    items.fill(T::default());
    optimization_barrier(items);
}

/// The time that a comparison takes depends only on the two lengths.
impl PartialEq for WipedBytes {
    fn eq(&self, other: &Self) -> bool {
        self.0.ct_eq(&other.0).into()
    }
}
