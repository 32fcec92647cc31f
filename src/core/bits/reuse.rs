//! Long buffers of words that are wiped once and used again.
//!
//! Without this, a buffer is zeroed when it is allocated, wiped by its owner, and wiped again by a wiping
//! allocator, and its pages may have to be fetched from the system in between. A daemon needs buffers of
//! the same few sizes for every batch and block, so it keeps some. Other programs keep none.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::wipe;

/// Shorter buffers stay in the cache, where wiping them again costs little.
const LEAST_WORDS: usize = 1 << 13;
/// The capacities of long buffers are rounded up to this many sizes for each power of two.
const SIZES_IN_OCTAVE: usize = 8;

/// The most words that the spare buffers may have together.
static MOST_WORDS: AtomicUsize = AtomicUsize::new(0);
static SPARES: Mutex<Spares> = Mutex::new(Spares { buffers: VecDeque::new(), words: 0, unused: 0 });

struct Spares {
    /// Buffers that are all zeros up to their capacity, oldest first.
    buffers: VecDeque<Vec<u64>>,
    words: usize,
    /// How many of the oldest have been spare since [`release_unused_buffers`] was last called.
    unused: usize,
}

/// Has this process keep up to so many `bytes` of wiped buffers for reuse.
pub fn keep_spare_buffers(bytes: usize) {
    MOST_WORDS.store(bytes / 8, Relaxed);
}

/// Frees the spare buffers that have not been used since the previous call.
pub fn release_unused_buffers() {
    let mut spares = spares();
    let released: Vec<_> = (0..spares.unused).filter_map(|_| spares.remove(0)).collect();
    spares.unused = spares.buffers.len();
    drop(spares);
    drop(released);
}

/// Returns `len` words that are all zeros.
#[inline]
pub(crate) fn zeroed_words(len: usize) -> Vec<u64> {
    if !is_kept(len) {
        return vec![0; len];
    }
    let capacity = len.next_multiple_of((1 << len.ilog2()) / SIZES_IN_OCTAVE);
    let mut spares = spares();
    let latest = spares.buffers.iter().rposition(|buffer| buffer.len() == capacity);
    let spare = latest.and_then(|position| spares.remove(position));
    drop(spares);
    let mut words = spare.unwrap_or_else(|| vec![0; capacity]);
    words.truncate(len);
    words
}

/// Wipes `words` and keeps them for reuse, if they are long and this process keeps any. Otherwise they
/// are left as they are. Returns whether they were taken.
#[inline]
pub(super) fn take_back(words: &mut Vec<u64>) -> bool {
    let capacity = words.capacity();
    let is_wanted =
        is_kept(capacity) && capacity.is_multiple_of((1 << capacity.ilog2()) / SIZES_IN_OCTAVE);
    if is_wanted {
        keep(std::mem::take(words));
    }
    is_wanted
}

/// Wipes `words`, and frees them or keeps them for reuse.
#[inline]
pub(crate) fn wipe_words(mut words: Vec<u64>) {
    if !take_back(&mut words) {
        wipe(&mut words);
    }
}

/// Returns whether a buffer of so many words may be kept.
#[inline]
pub(super) fn is_kept(words: usize) -> bool {
    words >= LEAST_WORDS && words <= MOST_WORDS.load(Relaxed) / 2
}

fn keep(mut words: Vec<u64>) {
    wipe(&mut words);
    words.resize(words.capacity(), 0);
    let mut spares = spares();
    spares.words += words.len();
    spares.buffers.push_back(words);
    let surplus = || (spares.words > MOST_WORDS.load(Relaxed)).then(|| spares.remove(0))?;
    let released: Vec<_> = std::iter::from_fn(surplus).collect();
    // Freeing takes time, so the lock goes first.
    drop(spares);
    drop(released);
}

fn spares() -> MutexGuard<'static, Spares> {
    SPARES.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Spares {
    fn remove(&mut self, position: usize) -> Option<Vec<u64>> {
        let buffer = self.buffers.remove(position)?;
        self.words -= buffer.len();
        self.unused -= usize::from(position < self.unused);
        Some(buffer)
    }
}
