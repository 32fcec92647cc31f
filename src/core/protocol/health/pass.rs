//! Running several searches over the same bits in one pass, so that each piece is read while it is in
//! the cache.

use std::ops::Range;

use super::windows::{OpenWindows, PARTS, WindowCounts};
use crate::cores;

/// Every search reads this many bits before any goes on to the next.
const PIECE_BITS: usize = 1 << 16;
/// Making this many counts is worth a thread.
const THREAD_COUNTS: usize = 1 << 19;

/// Writes the counts of one leaf after another, beginning at a multiple of 8.
pub(super) type Counter<'a> = Box<dyn FnMut(usize, &mut [u32]) + 'a>;
/// Says what is wrong with a window's counts, if anything is.
pub(super) type Test<'a, T> = Box<dyn Fn(&[u32]) -> Option<T> + Sync + 'a>;

/// A test of each of some leaves, then of each 4 leaves together, each 16, and so on up to all of them.
/// That makes fewer than two windows for each leaf.
pub(super) struct Search<'a, T> {
    pub(super) leaves: usize,
    /// The usual length of a leaf. It is a power of two, and at most 8,192.
    pub(super) leaf_bits: usize,
    /// The number of counts that a window has.
    pub(super) width: usize,
    /// Makes a counter. A long pass makes several, for idle cores.
    pub(super) counter: Box<dyn Fn() -> Counter<'a> + Sync + 'a>,
    pub(super) test: Test<'a, T>,
}

/// One search's progress through the share of the bits that one thread has taken.
struct Scan<'s, 'a, T> {
    search: &'s Search<'a, T>,
    count: Counter<'a>,
    leaf: WindowCounts,
    open: OpenWindows,
    /// The number of leaves in the longest window that lies within one share.
    longest: usize,
    scanned: Scanned<T>,
}

/// What one search found in one share.
struct Scanned<T> {
    /// The counts of its longest windows, up to the failure. Only the search's last may be unfinished.
    windows: Vec<WindowCounts>,
    failure: Option<T>,
}

/// Work that has to read the bits from first to last. It is told how far to read.
pub(super) type InOrder<'a> = &'a mut (dyn FnMut(usize) + Send);

/// Runs the `searches`, and `in_order` with them. Returns the first failure of the first search that has one.
///
/// Idle cores take shares of the bits. The windows are the same however the work is shared.
pub(super) fn run<T: Send>(searches: &[Search<T>], in_order: InOrder) -> Option<T> {
    let bits = searches.iter().map(|search| search.leaves * search.leaf_bits).fold(1, usize::max);
    let counts = searches.iter().map(|search| search.leaves * search.width).sum();
    let share_bits = match cores::parts(counts, THREAD_COUNTS) {
        1 => bits.next_power_of_two().max(PIECE_BITS),
        parts => 1 << (bits / parts).max(PIECE_BITS).ilog2(),
    };
    let shares = if share_bits >= bits {
        vec![scan(searches, 0..bits, share_bits, in_order)]
    } else {
        // The work in order cannot be shared, so it goes first.
        let tasks = [Err(in_order)].into_iter().chain((0..bits).step_by(share_bits).map(Ok));
        cores::map(tasks, |task| match task {
            Ok(start) => scan(searches, start..bits.min(start + share_bits), share_bits, &mut drop),
            Err(in_order) => {
                (0..bits).step_by(PIECE_BITS).for_each(|start| in_order(start + PIECE_BITS));
                Vec::new()
            }
        })
    };
    let mut shares: Vec<_> = shares.into_iter().map(Vec::into_iter).collect();
    searches.iter().find_map(|search| {
        let own: Vec<_> = shares.iter_mut().filter_map(Iterator::next).collect();
        search.conclude(own, share_bits)
    })
}

fn scan<T>(
    searches: &[Search<T>],
    bits: Range<usize>,
    share_bits: usize,
    in_order: InOrder,
) -> Vec<Scanned<T>> {
    let mut scans: Vec<_> = searches.iter().map(|search| Scan::new(search, share_bits)).collect();
    for start in bits.step_by(PIECE_BITS) {
        in_order(start + PIECE_BITS);
        for scan in scans.iter_mut().filter(|scan| scan.scanned.failure.is_none()) {
            scan.scanned.failure = scan.piece(start).err();
        }
    }
    scans.into_iter().map(|scan| scan.scanned).collect()
}

impl<T> Search<'_, T> {
    /// Returns the number of leaves in the longest window that lies within a share of so many bits.
    fn longest_in(&self, share_bits: usize) -> usize {
        PARTS.pow((share_bits / self.leaf_bits).ilog(PARTS))
    }

    /// Tests the windows that reach over several shares. Returns the search's first failure.
    fn conclude(&self, shares: Vec<Scanned<T>>, share_bits: usize) -> Option<T> {
        let mut finished = self.leaves / self.longest_in(share_bits);
        let mut open = OpenWindows::default();
        let mut unfinished = None;
        for Scanned { windows, failure } in shares {
            for mut window in windows {
                if finished == 0 {
                    unfinished = Some(window);
                } else if let Some(failure) = open.add(&mut window, &self.test) {
                    return Some(failure);
                } else {
                    finished -= 1;
                }
            }
            if failure.is_some() {
                return failure;
            }
        }
        open.close(unfinished, &self.test).err()
    }
}

impl<'s, 'a, T> Scan<'s, 'a, T> {
    fn new(search: &'s Search<'a, T>, share_bits: usize) -> Self {
        Self {
            search,
            count: (search.counter)(),
            leaf: WindowCounts(vec![0; search.width]),
            open: OpenWindows::default(),
            longest: search.longest_in(share_bits),
            scanned: Scanned { windows: Vec::new(), failure: None },
        }
    }

    /// Tests the leaves of the piece that begins at `start`, and the windows that they complete.
    fn piece(&mut self, start: usize) -> Result<(), T> {
        let Search { leaves, leaf_bits, ref test, .. } = *self.search;
        for number in start / leaf_bits..leaves.min((start + PIECE_BITS) / leaf_bits) {
            (self.count)(number, &mut self.leaf.0);
            let failure = test(&self.leaf.0).or_else(|| self.open.add(&mut self.leaf, test));
            failure.map_or(Ok(()), Err)?;
            if number + 1 == leaves || (number + 1).is_multiple_of(self.longest) {
                let window = std::mem::take(&mut self.open).close(None, test)?;
                self.scanned.windows.extend(window);
            }
        }
        Ok(())
    }
}
