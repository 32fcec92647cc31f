//! The last steps of a search. Once it is down to one word, it carries that word's sums with it as
//! a *window*, shifted so that its range starts at bit 0. Those steps then run in vectors, and
//! cause no cache miss.

use crate::simd::wide;

/// The highest level that fits a window.
pub(super) const WINDOW_LEVEL: u32 = 6;

/// Returns the sums at the middles of up to 64 ranges of `level`.
pub(super) fn middles(windows: &[u64], level: u32) -> u64 {
    let middle = (1 << (level - 1)) - 1;
    wide(
        #[inline(always)]
        || (0..windows.len().min(64)).fold(0, |sums, at| sums | (windows[at] >> middle & 1) << at),
    )
}

/// Moves each of up to 64 ranges to one of its halves, which are of `level`. It takes the second
/// half where `flags` has a one.
pub(super) fn descend(windows: &mut [u64], level: u32, flags: u64) {
    wide(
        #[inline(always)]
        || {
            for at in 0..windows.len().min(64) {
                windows[at] >>= (flags >> at & 1) << level;
            }
        },
    );
}

/// Moves the items that are not flagged to the front, and returns their number.
pub(super) fn keep_unflagged<T: Copy>(items: &mut [T], flags: impl Iterator<Item = u64>) -> usize {
    let mut kept = 0;
    for (start, mut flags) in (0..items.len()).step_by(64).zip(flags) {
        for index in start..items.len().min(start + 64) {
            items[kept] = items[index];
            kept += usize::from(flags & 1 == 0);
            flags >>= 1;
        }
    }
    kept
}
