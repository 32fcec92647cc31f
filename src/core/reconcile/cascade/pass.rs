//! One pass of a frame on Bob's side. It holds every parity that has been disclosed, corrected for
//! the errors that have been found since.
//!
//! The known cuts divide the pass into *leaves*. A leaf is odd if it holds an odd number of errors
//! that are yet to be found.

use std::mem::{replace, take};

use zeroize::{DefaultIsZeroes, Zeroizing};

use super::query::{self, CUTS, HALVE, Writer};
use super::window::WINDOW_LEVEL;
use crate::bits::Bits;

/// For each bit of a word, the cuts that a bisection of the word makes on its way there.
const PATHS: [u64; 64] = {
    let mut paths = [0; 64];
    let mut entry = 0;
    while entry < 64 * 6 {
        let position = entry % 64;
        let level = entry / 64;
        paths[position] |= 1 << (((position >> level | 1) << level) - 1);
        entry += 1;
    }
    paths
};

pub(super) struct Pass {
    cells: Zeroizing<Vec<Cell>>,
    frame_bits: usize,
    block_level: u32,
    /// The level down to which all blocks have been halved.
    pub(super) grid: u32,
    awaited: Awaited,
    /// Whether no leaf has been searched yet, so that any may be odd.
    is_new: bool,
    /// Once the pass is no longer new, every odd leaf holds one of these bits.
    touched: Vec<u32>,
}

/// The cuts of one word of the pass. Bit `i` of each field stands for the cut after bit `i`.
#[derive(Clone, Copy, Default)]
struct Cell {
    /// The parity of the errors found in the block before the cut, plus its answer if it has one.
    sums: u64,
    known: u64,
}

/// The request whose answer the pass waits for, apart from a wave's.
enum Awaited {
    Nothing,
    Blocks,
    Middles,
    Cuts(Vec<u32>),
}

/// An odd leaf, with its start, its level and the sum at its start packed into one word.
#[derive(Clone, Copy, Default)]
pub(super) struct Leaf(u32);

/// An answer, and the number of its bits that have been used.
pub(super) struct Answer<'a>(pub(super) &'a Bits, pub(super) usize);

impl Pass {
    /// Opens a pass. `sums` are the running parities of the errors found so far.
    pub(super) fn new(sums: &[u64], frame_bits: usize, level: u32) -> Self {
        Self {
            cells: Zeroizing::new(sums.iter().map(|&sums| Cell { sums, known: 0 }).collect()),
            frame_bits,
            block_level: level,
            grid: level,
            awaited: Awaited::Blocks,
            is_new: true,
            touched: Vec::new(),
        }
    }

    /// Asks for the middle of every leaf, odd or even.
    pub(super) fn halve(&mut self, index: usize, query: &mut Writer) {
        query.request(index, HALVE);
        self.awaited = Awaited::Middles;
    }

    /// Asks for every cut in `leaves`, down to `depth` levels below each.
    pub(super) fn split(&mut self, index: usize, leaves: &[Leaf], depth: u32, query: &mut Writer) {
        let mut positions = Vec::new();
        for leaf in leaves {
            let part = 1 << leaf.level().saturating_sub(depth);
            let starts = (leaf.start()..leaf.start() + (1 << leaf.level())).step_by(part);
            self.touched.extend(starts.clone());
            positions.extend(starts.skip(1).map(|start| start - 1));
        }
        if !positions.is_empty() {
            query.request(index, CUTS);
            query.names(0, positions.iter().copied());
            self.awaited = Awaited::Cuts(positions);
        }
    }

    pub(super) fn answer_bits(&self) -> usize {
        match &self.awaited {
            Awaited::Nothing => 0,
            Awaited::Blocks => query::block_ends(self.frame_bits, self.grid).len(),
            Awaited::Middles => query::middles(self.frame_bits, self.grid).len(),
            Awaited::Cuts(positions) => positions.len(),
        }
    }

    pub(super) fn absorb(&mut self, answer: &mut Answer) {
        match replace(&mut self.awaited, Awaited::Nothing) {
            Awaited::Nothing => {}
            Awaited::Blocks => self.learn(query::block_ends(self.frame_bits, self.grid), answer),
            Awaited::Middles => {
                self.learn(query::middles(self.frame_bits, self.grid), answer);
                self.grid -= 1;
            }
            Awaited::Cuts(positions) => {
                self.learn(positions.iter().map(|&position| position as usize), answer)
            }
        }
    }

    /// Records the answers for the middles of up to 64 `leaves` of `level`, and moves each leaf to
    /// its odd half. Returns a flag for each, which is set if it moved to its second half.
    pub(super) fn bisect(&mut self, leaves: &mut [Leaf], level: u32, mut answers: u64) -> u64 {
        let cells = &mut self.cells[..];
        let half = 1 << (level - 1);
        let mut flags = 0;
        for leaf in leaves.iter_mut() {
            let is_second = note(cells, (leaf.start() + half - 1) as usize, answers) == leaf.sum();
            leaf.advance(half * u32::from(is_second));
            flags = flags >> 1 | u64::from(is_second) << 63;
            answers >>= 1;
        }
        flags >> (64 - leaves.len())
    }

    /// Returns the window of a leaf that fits in one word, less the sum at the leaf's start.
    pub(super) fn window(&self, leaf: Leaf) -> u64 {
        let sums = self.cells[leaf.start() as usize / 64].sums >> (leaf.start() % 64);
        sums ^ u64::from(leaf.sum()).wrapping_neg()
    }

    /// Records the cuts that led searches through their windows. Each leaf must now start at its
    /// error.
    pub(super) fn retrace(&mut self, leaves: &[Leaf]) {
        for leaf in leaves {
            let position = leaf.start() % 64;
            let bits = 1 << leaf.level().min(WINDOW_LEVEL);
            let inside = (u64::MAX >> 1 >> (64 - bits)) << (position & !(bits - 1));
            let path = PATHS[position as usize] & inside;
            let sums = u64::MAX << position ^ u64::from(leaf.sum()).wrapping_neg();
            let cell = &mut self.cells[leaf.start() as usize / 64];
            *cell = Cell { sums: cell.sums & !path | sums & path, known: cell.known | path };
        }
    }

    /// Takes out the errors at `positions`. If another pass found them, their leaves may now be
    /// odd.
    pub(super) fn flip(&mut self, positions: &[u32], is_from_other_pass: bool) {
        let cells = &mut self.cells[..];
        let words = 1 << (self.block_level - 6);
        for &position in positions {
            let word = position as usize / 64;
            cells[word].sums ^= u64::MAX << (position % 64);
            // Taking the same number of steps for every position keeps the branch predictable.
            let block = cells[word & !(words - 1)..][..words].iter_mut().enumerate().skip(1);
            for (index, cell) in block {
                cell.sums ^= u64::from(index > word & (words - 1)).wrapping_neg();
            }
        }
        if is_from_other_pass && !self.is_new {
            self.touched.extend_from_slice(positions);
        }
    }

    /// Returns whether no leaf can be odd.
    pub(super) fn is_even(&self) -> bool {
        !self.is_new && self.touched.is_empty()
    }

    /// Returns the positions of the odd leaves that are single bits. A new pass gives none.
    pub(super) fn odd_bits(&self) -> Vec<u32> {
        let is_odd_bit = |&position: &u32| self.level_at(position) == 0 && self.leaf(position, 0).1;
        self.touched.iter().copied().filter(is_odd_bit).collect()
    }

    /// Hands over every odd leaf once, to be bisected.
    pub(super) fn take_odd_leaves(&mut self) -> Vec<Leaf> {
        if take(&mut self.is_new) {
            let starts = (0..self.frame_bits as u32).step_by(1 << self.grid);
            return keep(starts.map(|start| self.leaf(start, self.grid)));
        }
        let touched = take(&mut self.touched);
        let odd = keep(touched.iter().map(|&position| {
            let level = self.level_at(position);
            self.leaf(position >> level << level, level)
        }));
        // A leaf that was touched three times is here three times.
        keep(odd.iter().map(|&leaf| {
            let last = leaf.start() + (1 << leaf.level() >> 1).max(1) - 1;
            let cell = &mut self.cells[last as usize / 64];
            let bit = 1 << (last % 64);
            let is_first = cell.known & bit == 0 || leaf.level() == 0;
            cell.known |= bit;
            (leaf, is_first)
        }))
    }

    /// Looks at every second whole leaf of a new pass, and returns how many of those are odd and
    /// how many there are. The other leaves add nothing, since they follow from these and from the
    /// longer blocks, which have been weighed already.
    pub(super) fn odd_share(&self) -> (usize, usize) {
        let starts = (0..=self.frame_bits as u32 - (1 << self.grid)).step_by(2 << self.grid);
        starts.fold((0, 0), |(odd, all), start| {
            (odd + usize::from(self.leaf(start, self.grid).1), all + 1)
        })
    }

    /// Returns the range between two known cuts, and whether it is odd.
    fn leaf(&self, start: u32, level: u32) -> (Leaf, bool) {
        let sum =
            |position: u32| self.cells[position as usize / 64].sums >> (position % 64) & 1 == 1;
        let before = (start & ((1 << self.block_level) - 1) != 0) & sum(start.saturating_sub(1));
        let leaf = Leaf(start | level << 24 | u32::from(before) << 31);
        (leaf, before != sum(start + (1 << level) - 1))
    }

    /// Returns the level of the leaf that holds `position`.
    fn level_at(&self, position: u32) -> u32 {
        let known = self.cells[position as usize / 64].known;
        if self.grid <= 6 || known << 1 != 0 {
            let after = u64::MAX << (position % 64);
            let end = ((known | 1 << 63) & after).trailing_zeros() + 1;
            return (end + (known & !after).leading_zeros() - 64).ilog2();
        }
        let is_cut = |level: u32| {
            let middle = (position >> level | 1) << level;
            self.cells[(middle - 1) as usize / 64].known >> 63 == 1
        };
        (6..self.grid).find(|&level| is_cut(level)).unwrap_or(self.grid)
    }

    fn learn(&mut self, mut positions: impl ExactSizeIterator<Item = usize>, answer: &mut Answer) {
        let cells = &mut self.cells[..];
        while let count @ 1.. = positions.len().min(64) {
            let mut answers = answer.take(count);
            for position in positions.by_ref().take(count) {
                note(cells, position, answers);
                answers >>= 1;
            }
        }
    }
}

impl Leaf {
    pub(super) fn start(self) -> u32 {
        self.0 % (1 << 24)
    }

    /// Returns the level that the leaf had when its search began.
    pub(super) fn level(self) -> u32 {
        self.0 >> 24 & 31
    }

    /// Moves the start on by `bits`.
    pub(super) fn advance(&mut self, bits: u32) {
        self.0 += bits;
    }

    fn sum(self) -> bool {
        self.0 >> 31 == 1
    }
}

impl Answer<'_> {
    /// Takes the next `count` bits, at most 64, into the low bits of a word. The word's other bits
    /// are undefined.
    pub(super) fn take(&mut self, count: usize) -> u64 {
        self.1 += count;
        self.0.word_at(self.1 - count)
    }
}

impl DefaultIsZeroes for Cell {}

/// Records the lowest bit of `answers` for the cut after `position`, and returns the sum there.
fn note(cells: &mut [Cell], position: usize, answers: u64) -> bool {
    let cell = &mut cells[position / 64];
    let bit = 1 << (position % 64);
    cell.sums ^= bit & (answers & 1).wrapping_neg();
    cell.known |= bit;
    cell.sums & bit != 0
}

/// Returns the leaves that come with `true`. It does not branch, since a branch here would be
/// unpredictable.
fn keep(leaves: impl ExactSizeIterator<Item = (Leaf, bool)>) -> Vec<Leaf> {
    let mut kept = vec![Leaf::default(); leaves.len()];
    let mut count = 0;
    for (leaf, is_kept) in leaves {
        kept[count] = leaf;
        count += usize::from(is_kept);
    }
    kept.truncate(count);
    kept
}
