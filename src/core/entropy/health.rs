//! Continuous tests of a generator's raw bytes. `docs/internals/source-health.md` shows that a
//! piece of uniform bytes fails with probability below 2^-83.

use std::f64::consts::LN_2;

use zeroize::Zeroizing;

use super::cycles::Cycles;
use super::{Entropy, EntropyError, System};
use crate::length::divergence;
use crate::simd::wide;

/// Bytes are tested, and then released, in pieces of this size. A piece is a whole number of
/// windows, and of rows.
pub(super) const PIECE_BYTES: usize = 9 * WINDOW;
/// The cutoff of the repetition count test of NIST SP 800-90B, 4.4.1, for 6 bits of entropy in a
/// byte and alpha = 2^-96.
pub(super) const RUN_CUTOFF: usize = 17;
/// The cutoff of the adaptive proportion test of NIST SP 800-90B, 4.4.2, for the same entropy and
/// alpha.
pub(super) const PROPORTION_CUTOFF: usize = 58;
/// The number of bytes in a window of the adaptive proportion test.
pub(super) const WINDOW: usize = 512;
/// The fewest different bytes that a window may have. Uniform bytes give about 221.
pub(super) const FEWEST_VALUES: u32 = 150;
/// The number of bytes in a row, at each bit of which the ones are counted. A row holds whole words
/// of every usual width.
const ROW: usize = 96;
/// The counts of up to this many pieces are added together, so that a smaller bias shows too.
const LONG_PIECES: u64 = 64;
/// The evidence, in nats, at which a piece fails. By Chernoff's bound, fair bits give this much
/// with a probability of at most 2^-96.
const REFUSE: f64 = 97.0 * LN_2;

/// The health test that a generator has failed. It names positions and lengths, but never a value
/// of the output.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum OutputFault {
    #[error("is stuck: it gave one byte {RUN_CUTOFF} times in a row (repetition count test)")]
    Run,
    #[error("gives text, such as hex, base64 or decimal digits: it must give raw bytes")]
    Text,
    #[error("gives one byte far too often (adaptive proportion test)")]
    Proportion,
    #[error("is stuck in a cycle: it repeats what it gave {distance} bytes earlier")]
    Cycle { distance: u64 },
    #[error("has a stuck or grossly biased bit: bit {bit} of each {}-bit word", 8 * width)]
    Bit { width: usize, bit: usize, pieces: u64 },
    #[error("gives too few of the 256 values of a byte")]
    FewValues,
    #[error("gives bits that are grossly correlated at a distance of {lag}")]
    Correlation { lag: usize },
}

/// The state of the continuous health tests of one generator.
pub(super) struct HealthTests {
    /// The samples of earlier output. They outlast a restart, since a generator that starts again
    /// from its seed repeats itself.
    cycles: Cycles,
    last: Zeroizing<u8>,
    run: usize,
    long: Columns,
}

/// The number of ones at each bit of a row, over some number of pieces.
struct Columns {
    ones: Zeroizing<[u32; 8 * ROW]>,
    pieces: u64,
}

impl OutputFault {
    /// Returns how many pieces must pass before they show that this fault has gone.
    pub(super) fn pieces_to_see_again(&self) -> u64 {
        4 + match *self {
            Self::Cycle { distance } => distance / PIECE_BYTES as u64 / 8,
            Self::Bit { pieces, .. } => 2 * pieces,
            _ => 0,
        }
    }
}

impl HealthTests {
    pub(super) fn new() -> Result<Self, EntropyError> {
        let system: &dyn Entropy = &System;
        let cycles = Cycles::new([system.array()?, system.array()?].map(u64::from_le_bytes));
        Ok(Self { cycles, last: 0.into(), run: 0, long: Columns::new() })
    }

    /// Prepares for bytes that do not continue the previous ones, as after the device was opened
    /// again.
    pub(super) fn restart(&mut self) {
        self.run = 0;
        self.long = Columns::new();
    }

    /// Runs all tests on one piece. If several fail, it reports the one that names the cause most
    /// plainly.
    pub(super) fn check(&mut self, piece: &[u8]) -> Result<(), OutputFault> {
        let cycle = self.cycles.absorb(piece);
        let require = |holds: bool, flaw: OutputFault| if holds { Ok(()) } else { Err(flaw) };
        let windows = || piece.chunks(WINDOW);
        require(self.longest_run(piece) < RUN_CUTOFF, OutputFault::Run)?;
        require(!windows().any(is_text), OutputFault::Text)?;
        cycle.map_or(Ok(()), |distance| Err(OutputFault::Cycle { distance }))?;
        require(
            windows().all(|bytes| like_first(bytes) < PROPORTION_CUTOFF),
            OutputFault::Proportion,
        )?;
        let columns = Columns::of(piece);
        columns.check()?;
        require(windows().all(|bytes| values(bytes) >= FEWEST_VALUES), OutputFault::FewValues)?;
        correlated_lag(piece).map_or(Ok(()), |lag| Err(OutputFault::Correlation { lag }))?;
        self.long.add(&columns);
        if self.long.pieces.is_power_of_two() { self.long.check() } else { Ok(()) }
    }

    fn longest_run(&mut self, piece: &[u8]) -> usize {
        let mut last = *self.last;
        let mut run = self.run;
        let mut longest = 0;
        for &byte in piece {
            run = run * usize::from(byte == last) + 1;
            last = byte;
            longest = longest.max(run);
        }
        *self.last = last;
        self.run = run;
        longest
    }
}

impl Columns {
    fn new() -> Self {
        Self { ones: [0; 8 * ROW].into(), pieces: 0 }
    }

    fn of(piece: &[u8]) -> Self {
        // Each word holds eight counts. A piece has too few rows for one of them to overflow.
        let mut lanes = Zeroizing::new([[0u64; 8]; ROW / 8]);
        for row in piece.as_chunks::<ROW>().0 {
            for (word, lanes) in row.as_chunks().0.iter().zip(&mut *lanes) {
                for (bit, lane) in lanes.iter_mut().enumerate() {
                    *lane += u64::from_le_bytes(*word) >> bit & 0x0101_0101_0101_0101;
                }
            }
        }
        let count = |at: usize| u32::from(lanes[at / 64][at % 8].to_le_bytes()[at / 8 % 8]);
        Self { ones: std::array::from_fn(count).into(), pieces: 1 }
    }

    fn add(&mut self, other: &Self) {
        if self.pieces == LONG_PIECES {
            *self = Self::new();
        }
        self.ones.iter_mut().zip(&*other.ones).for_each(|(sum, ones)| *sum += ones);
        self.pieces += other.pieces;
    }

    fn check(&self) -> Result<(), OutputFault> {
        for width in (1..=ROW).filter(|&width| ROW.is_multiple_of(width)) {
            let words = self.pieces as usize * PIECE_BYTES / width;
            let ones = |bit: usize| self.ones[bit..].iter().step_by(8 * width).sum();
            if let Some(bit) = (0..8 * width).find(|&bit| is_gross(ones(bit), words)) {
                return Err(OutputFault::Bit { width, bit, pieces: self.pieces });
            }
        }
        Ok(())
    }
}

fn is_text(window: &[u8]) -> bool {
    let is_text = |byte: u8| (byte.wrapping_sub(b' ') < 95) | (byte.wrapping_sub(b'\t') < 5);
    window.iter().fold(true, |all, &byte| all & is_text(byte))
}

fn like_first(window: &[u8]) -> usize {
    window.iter().map(|&byte| usize::from(byte == window[0])).sum()
}

fn values(window: &[u8]) -> u32 {
    let (low, high) = window.iter().fold((0u128, 0u128), |(low, high), &byte| {
        let top = u128::from(byte >> 7);
        (low | (top ^ 1) << (byte % 128), high | top << (byte % 128))
    });
    low.count_ones() + high.count_ones()
}

/// Returns a distance at which bits are grossly correlated. This finds bits, bytes and words that
/// are written twice, and a generator that is sampled too fast.
fn correlated_lag(piece: &[u8]) -> Option<usize> {
    let words = piece.as_chunks().0.iter().map(|word| u64::from_le_bytes(*word));
    let words = Zeroizing::new(words.collect::<Vec<_>>());
    let compared = words.len() - 3;
    (1..8).chain((8..=128).step_by(8)).find(|lag| {
        let later = words[lag / 64..].windows(2);
        let differing = wide(
            #[inline(always)]
            || {
                let mut sum = 0;
                for (word, pair) in words[..compared].iter().zip(later) {
                    let shifted = pair[0] >> (lag % 64) | pair[1] << 1 << (63 - lag % 64);
                    sum += (word ^ shifted).count_ones();
                }
                sum
            },
        );
        is_gross(differing, 64 * compared)
    })
}

/// Returns whether the share of ones is outside 7/16 to 9/16 beyond doubt.
fn is_gross(ones: u32, of: usize) -> bool {
    // The cheap conditions come first. The evidence n D is at most ln 2 times the square of the
    // excess, divided by n.
    let excess = (2 * u64::from(ones)).abs_diff(of as u64);
    (8 * excess > of as u64) & (excess * excess > 96 * of as u64)
        && of as f64 * divergence(f64::from(ones) / of as f64, 0.5) > REFUSE
}
