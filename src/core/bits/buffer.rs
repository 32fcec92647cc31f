//! A growing list of secret values, such as clicks with their detectors.

use std::mem::MaybeUninit;
use std::ops::{Deref, DerefMut};

use zeroize::optimization_barrier;

/// A vector that leaves no copy behind when it grows or is dropped, whatever the allocator. Sort it
/// unstably, since a stable sort makes a copy.
pub struct WipedVec<T: Copy>(Vec<T>);

impl<T: Copy> WipedVec<T> {
    /// Makes an empty vector.
    pub fn new() -> Self {
        Self(Vec::new())
    }

    /// Appends one item.
    #[inline]
    pub fn push(&mut self, item: T) {
        self.make_room(1);
        self.0.push(item);
    }

    /// Removes all items. Their memory is wiped when the vector grows or is dropped.
    pub fn clear(&mut self) {
        self.0.clear();
    }

    pub(crate) fn remove_first(&mut self, count: usize) {
        self.0.drain(..count);
    }

    /// Removes and yields the items from `start` on that `selects` selects. Items that the iterator
    /// does not reach stay in the vector.
    pub fn extract_if(
        &mut self,
        start: usize,
        selects: impl FnMut(&mut T) -> bool,
    ) -> impl Iterator<Item = T> {
        self.0.extract_if(start.., selects)
    }

    #[inline]
    fn make_room(&mut self, more: usize) {
        if self.0.capacity() - self.0.len() < more {
            self.grow(more);
        }
    }

    #[cold]
    fn grow(&mut self, more: usize) {
        let mut larger = Vec::with_capacity(2 * self.0.len() + more);
        larger.extend_from_slice(&self.0);
        *self = Self(larger);
    }
}

impl<T: Copy> Extend<T> for WipedVec<T> {
    fn extend<I: IntoIterator<Item = T>>(&mut self, items: I) {
        let items = items.into_iter();
        match items.size_hint() {
            (least, Some(most)) if least == most => {
                self.make_room(most);
                self.0.extend(items);
            }
            _ => items.for_each(|item| self.push(item)),
        }
    }
}

impl<T: Copy> FromIterator<T> for WipedVec<T> {
    fn from_iter<I: IntoIterator<Item = T>>(items: I) -> Self {
        let mut all = Self::new();
        all.extend(items);
        all
    }
}

impl<T: Copy> Deref for WipedVec<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<T: Copy> DerefMut for WipedVec<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.0
    }
}

impl<T: Copy> Drop for WipedVec<T> {
    fn drop(&mut self) {
        self.0.clear();
        let all = self.0.spare_capacity_mut();
        all.fill(MaybeUninit::zeroed());
        optimization_barrier(all);
    }
}
