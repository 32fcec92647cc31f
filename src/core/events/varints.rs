//! The varints with which a run or a frame of packed events begins.

use super::PackingError;
use super::indices::MAX_INDEX;

/// A reader of `N` varints, whose bytes may arrive in several pieces.
pub(super) struct Varints<const N: usize> {
    values: [u64; N],
    whole: usize,
    shift: u32,
}

impl<const N: usize> Varints<N> {
    pub(super) fn new() -> Self {
        Self { values: [0; N], whole: 0, shift: 0 }
    }

    /// Returns whether it has read nothing since it last gave its numbers.
    pub(super) fn is_idle(&self) -> bool {
        self.whole == 0 && self.shift == 0
    }

    /// Takes bytes off the front until all `N` numbers are complete. Returns `None` if the bytes
    /// end first.
    #[inline]
    pub(super) fn read(&mut self, bytes: &mut &[u8]) -> Result<Option<[u64; N]>, PackingError> {
        while let Some(&byte) = bytes.split_off_first() {
            if self.shift == 63 && byte > 1 {
                return Err(PackingError::LongVarint);
            }
            self.values[self.whole] |= u64::from(byte & 0x7f) << self.shift;
            (self.whole, self.shift) =
                if byte < 0x80 { (self.whole + 1, 0) } else { (self.whole, self.shift + 7) };
            if self.whole == N {
                return Ok(Some(std::mem::replace(self, Self::new()).values));
            }
        }
        Ok(None)
    }
}

/// Returns the pulse index that lies `gap` after `next`. It is refused unless `count` pulses from
/// there on all have valid indices.
pub(super) fn index_after(next: u64, gap: u64, count: u64) -> Result<u64, PackingError> {
    let first = next.saturating_add(gap);
    if first.saturating_add(count) <= MAX_INDEX + 1 {
        Ok(first)
    } else {
        Err(PackingError::IndexTooHigh)
    }
}
