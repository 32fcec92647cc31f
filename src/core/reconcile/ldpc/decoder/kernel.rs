//! The decoder's arithmetic, written once over 64 lanes of bytes.
//!
//! A check combines the strengths x of its bits as the sum of phi(x) = -ln tanh(x/2), and phi is
//! its own inverse. The sum is kept in a byte, and for wide checks a low nibble besides. Leaving
//! out the weakest bit keeps it precise where one term would swamp the rest. The weakest bit is
//! told that sum; all others are told the sum of all, which costs no measurable efficiency.

use std::sync::LazyLock;

use libm::{exp, log, log2, round, tanh};
use zeroize::DefaultIsZeroes;

use super::graph::LOOKAHEAD;
use super::{Buffers, Graph, SweepSummary};
use crate::simd::prefetch;

/// The number of steps in one nat. A step is the unit of beliefs and messages.
pub(super) const STEPS_PER_NAT: f64 = 5.0;

/// The number of units in a phi of 1. With this scale, a sum that fills the high byte gives a
/// message of less than one step.
const UNITS_PER_PHI: f64 = 1536.0;

/// With these limits a belief less a message always fits in a byte. Saturating there instead
/// makes a nearly solved frame collapse now and then.
const MAX_MESSAGE: u8 = 40;
pub(super) const MAX_BELIEF: u8 = 127 - MAX_MESSAGE;

/// From this mean degree up a check is *wide*, and its many small terms need the low nibble.
const WIDE_CHECK: usize = 44;

/// In a narrow check, a bit this strong adds nothing to the sum.
const NARROW_CERTAIN: usize = 32;

/// The number of low nibbles that can be added to one before a byte overflows.
const NIBBLES_PER_CARRY: usize = 16;

/// 64 bytes, signed or not as each operation says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C, align(64))]
pub(super) struct Lanes(pub(super) [u8; 64]);

/// Operations on [`Lanes`] held in registers. A value of the type proves that the CPU has them.
pub(super) trait Simd: Copy {
    type V: Copy;

    fn load(self, lanes: &Lanes) -> Self::V;
    fn store(self, v: Self::V) -> Lanes;
    fn splat(self, byte: u8) -> Self::V;
    /// Rotates the lanes: lane `i` takes lane `(i + by) % 64`. `by` must be below 64.
    fn rotate(self, v: Self::V, by: u8) -> Self::V;
    /// Looks up each lane's index in `table`. Every index must be below 64.
    fn lookup(self, table: &Lanes, index: Self::V) -> Self::V;
    /// Works like `lookup`, for a table whose second half is zero.
    #[inline(always)]
    fn lookup_short(self, table: &Lanes, index: Self::V) -> Self::V {
        self.lookup(table, index)
    }
    /// Looks up phi, which every edge needs. `SHORT` says that the table's second half is zero.
    #[inline(always)]
    fn lookup_phi<const SHORT: bool>(self, table: &Phi, index: Self::V) -> Self::V {
        if SHORT {
            self.lookup_short(&table.singles, index)
        } else {
            self.lookup(&table.singles, index)
        }
    }
    fn xor(self, a: Self::V, b: Self::V) -> Self::V;
    fn and(self, a: Self::V, b: Self::V) -> Self::V;
    /// Adds, wrapping on overflow, as `sub` does too.
    fn add(self, a: Self::V, b: Self::V) -> Self::V;
    fn sub(self, a: Self::V, b: Self::V) -> Self::V;
    fn min_signed(self, a: Self::V, b: Self::V) -> Self::V;
    /// Adds with saturation. The lanes are unsigned here, and in `min` and `max`.
    fn add_saturating(self, a: Self::V, b: Self::V) -> Self::V;
    fn min(self, a: Self::V, b: Self::V) -> Self::V;
    fn max(self, a: Self::V, b: Self::V) -> Self::V;
    /// Turns each signed lane into its unsigned magnitude.
    fn abs(self, v: Self::V) -> Self::V;
    /// Divides each lane by four, rounding down.
    fn quarter(self, v: Self::V) -> Self::V;
    /// Returns `then` where `a` equals `b`, and `otherwise` elsewhere.
    fn if_equal(self, a: Self::V, b: Self::V, then: Self::V, otherwise: Self::V) -> Self::V;
    /// Returns `v`, negated where `sign` is negative.
    fn negate_where(self, sign: Self::V, v: Self::V) -> Self::V;
    /// Returns the top bit of each lane.
    fn signs(self, v: Self::V) -> u64;
    /// Returns -1 in the lanes where `bits` has a one, and 0 elsewhere.
    fn spread(self, bits: u64) -> Self::V;
    /// Adds each run of 8 unsigned lanes to a 64-bit total.
    fn tally(self, totals: Self::V, v: Self::V) -> Self::V;
}

/// A loop that is compiled once for each instruction set.
pub(super) trait Kernel {
    type Output;

    fn run<S: Simd>(self, s: S) -> Self::Output;
}

/// Updates every layer once.
pub(super) struct SweepLayers<'a> {
    pub(super) graph: &'a Graph,
    pub(super) parities: &'a [u64],
    pub(super) buffers: &'a mut Buffers,
    pub(super) summary: Option<&'a mut SweepSummary>,
}

/// Rebuilds the beliefs from the summary of a sweep, by adding its messages to beliefs that are all
/// the same.
pub(super) struct Rebuild<'a> {
    pub(super) graph: &'a Graph,
    pub(super) summary: &'a SweepSummary,
    pub(super) buffers: &'a mut Buffers,
}

/// How far the checks were from being satisfied during one sweep, each as its turn came.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Sweep {
    pub(super) odd_checks: usize,
    /// The entropy of their parities under the beliefs, in 255ths of a bit.
    pub(super) uncertainty: u64,
}

/// Marks, for each column, the bits that are more likely wrong than right.
pub(super) struct MarkErrors<'a> {
    pub(super) beliefs: &'a [Lanes],
    pub(super) marks: &'a mut [u64],
}

/// Marks the bits whose belief is weaker than `limit`.
pub(super) struct MarkBelow<'a> {
    pub(super) beliefs: &'a [Lanes],
    pub(super) limit: u8,
    pub(super) marks: &'a mut [u64],
}

/// A table of phi by strength.
#[derive(Clone)]
pub(super) struct Phi {
    singles: Lanes,
    /// The table for a CPU that cannot shuffle bytes. At 64 b + a it has the entries for a and then
    /// for b.
    pub(super) pairs: &'static [u16; 64 * 64],
}

#[derive(Clone)]
struct Tables {
    phi_high: Phi,
    phi_low: Phi,
    /// Phi in whole high bytes, for narrow checks. `inverse_narrow` turns a sum of those back into
    /// a strength.
    phi_narrow: Phi,
    inverse_narrow: Lanes,
    /// Each index times 16, with saturation.
    times_16: Lanes,
    /// The strength for a sum, indexed by sum / 4, by sum / 16 and by sum / 64. Where a table is
    /// too coarse or too short it errs upwards, so the least of the three is right.
    inverse: [Lanes; 3],
    uncertainty: Lanes,
}

static TABLES: LazyLock<Tables> = LazyLock::new(|| {
    let table = |entry: &dyn Fn(usize) -> u8| Lanes(std::array::from_fn(entry));
    let with_pairs = |entry: &dyn Fn(usize) -> u8| {
        let singles = table(entry);
        let pairs =
            std::array::from_fn(|at| u16::from_le_bytes([singles.0[at % 64], singles.0[at / 64]]));
        Phi { singles, pairs: Box::leak(Box::new(pairs)) }
    };
    let phi = |x: f64| -log(tanh(x / 2.0));
    let nats = |steps: usize| steps as f64 / STEPS_PER_NAT;
    let units = |steps| round(phi(nats(steps)) * UNITS_PER_PHI).min(4095.0) as usize;
    let strength =
        |sum: f64| (round(phi(sum / UNITS_PER_PHI) * STEPS_PER_NAT) as u8).min(MAX_MESSAGE);
    let inverse = |width: usize| {
        table(&|index| match (width, index) {
            (16.., ..16) => MAX_MESSAGE,
            (64, 63) => 0,
            _ => strength((index * width) as f64 + (width - 1) as f64 / 2.0),
        })
    };
    let entropy = |p: f64| -p * log2(p) - (1.0 - p) * log2(1.0 - p);
    Tables {
        phi_high: with_pairs(&|steps| (units(steps) / 16) as u8),
        phi_low: with_pairs(&|steps| (units(steps) % 16) as u8),
        // Rounding mostly upwards makes up for the terms that vanish.
        phi_narrow: with_pairs(&|steps| match steps {
            ..NARROW_CERTAIN => ((units(steps) + 11) / 16).min(255) as u8,
            _ => 0,
        }),
        // A sum of 0 still hides such terms, so it must not mean certainty.
        inverse_narrow: table(&|high| strength((high * 16).max(4) as f64)),
        times_16: table(&|high| (high as u8).saturating_mul(16)),
        inverse: [4, 16, 64].map(inverse),
        uncertainty: table(&|steps| round(255.0 * entropy(1.0 / (1.0 + exp(nats(steps))))) as u8),
    }
});

impl Kernel for SweepLayers<'_> {
    type Output = Sweep;

    #[inline(always)]
    fn run<S: Simd>(self, s: S) -> Sweep {
        match (self.graph.edges() * 64 >= WIDE_CHECK * self.graph.checks(), self.summary.is_some())
        {
            (true, true) => self.sweep::<S, true, true>(s),
            (true, false) => self.sweep::<S, true, false>(s),
            (false, true) => self.sweep::<S, false, true>(s),
            (false, false) => self.sweep::<S, false, false>(s),
        }
    }
}

impl SweepLayers<'_> {
    #[inline(always)]
    fn sweep<S: Simd, const WIDE: bool, const SUMMARISES: bool>(self, s: S) -> Sweep {
        // A copy that no store can alias stays in registers.
        let tables = &TABLES.clone();
        let beliefs = &mut self.buffers.beliefs[..];
        let mut rest = &mut self.buffers.messages[..];
        let mut odd_checks = 0;
        let mut uncertainty = s.splat(0);
        let certain = s.splat(63);
        let limit = s.splat(MAX_BELIEF);
        let (mut of_edges, of_layers) =
            self.summary.map_or((&mut [][..], &mut [][..]), |summary| {
                (&mut summary.edges[..], &mut summary.layers[..])
            });
        for (layer, (visits, &parities)) in self.graph.layers().zip(self.parities).enumerate() {
            let (messages, later) = rest.split_at_mut(visits.len());
            rest = later;

            // Gather what each bit believes apart from this layer, and keep it in the message's
            // slot for now.
            let mut signs = s.spread(parities);
            let mut weakest = certain;
            let mut others = PhiSum::<S, WIDE> { high: s.splat(0), low: s.splat(0) };
            let run = if WIDE { NIBBLES_PER_CARRY } else { usize::MAX };
            for (visits, messages) in visits.chunks(run).zip(messages.chunks_mut(run)) {
                for (visit, message) in visits.iter().zip(messages) {
                    let belief = s.load(&beliefs[usize::from(visit.column)]);
                    let input = s.sub(s.rotate(belief, visit.turn), s.load(message));
                    *message = s.store(input);
                    signs = s.xor(signs, input);
                    let strength = s.min(s.abs(input), certain);
                    others.add(s, tables, s.max(weakest, strength));
                    weakest = s.min(weakest, strength);
                }
                others.carry(s);
            }
            let to_weakest = s.negate_where(signs, others.strength(s, tables));
            others.add(s, tables, weakest);
            others.carry(s);
            let all = others.strength(s, tables);
            let to_others = s.negate_where(signs, all);
            odd_checks += s.signs(signs).count_ones() as usize;
            uncertainty = s.tally(uncertainty, s.lookup(&tables.uncertainty, all));

            if SUMMARISES {
                of_layers[layer] = [s.store(to_weakest), s.store(to_others)];
                let (own, later) = of_edges.split_at_mut(visits.len());
                of_edges = later;
                for (note, input) in own.iter_mut().zip(&*messages) {
                    let input = s.load(input);
                    *note = [
                        s.signs(input),
                        s.signs(s.if_equal(s.abs(input), weakest, s.splat(255), s.splat(0))),
                    ];
                }
            }

            // An even check strengthens its bits and an odd one weakens them. Where that would pass
            // the limit the message is cut, not the belief, so it can be taken back exactly.
            for (visit, message) in visits.iter().zip(messages) {
                prefetch(std::slice::from_ref(message), LOOKAHEAD);
                prefetch(beliefs, visit.ahead.into());
                let input = s.load(message);
                let strength = s.abs(input);
                let gain = s.if_equal(strength, weakest, to_weakest, to_others);
                let output = s.negate_where(input, s.min_signed(gain, s.sub(limit, strength)));
                *message = s.store(output);
                beliefs[usize::from(visit.column)] = s.store(s.add(input, output));
            }
        }
        let uncertainty =
            s.store(uncertainty).0.as_chunks().0.iter().copied().map(u64::from_le_bytes).sum();
        Sweep { odd_checks, uncertainty }
    }
}

impl Kernel for Rebuild<'_> {
    type Output = ();

    #[inline(always)]
    fn run<S: Simd>(self, s: S) {
        let beliefs = &mut self.buffers.beliefs[..];
        let limit = s.splat(MAX_BELIEF);
        let mut edges = self.buffers.messages.iter_mut().zip(self.summary.edges.iter());
        for (visits, [to_weakest, to_others]) in self.graph.layers().zip(self.summary.layers.iter())
        {
            let to_others = s.load(to_others);
            let change = s.xor(s.load(to_weakest), to_others);
            for (visit, (message, &[negative, weakest])) in visits.iter().zip(&mut edges) {
                let belief = s.rotate(s.load(&beliefs[usize::from(visit.column)]), visit.turn);
                let gain = s.xor(to_others, s.and(change, s.spread(weakest)));
                let gain = s.negate_where(s.xor(s.spread(negative), belief), gain);
                let output =
                    s.negate_where(belief, s.min_signed(gain, s.sub(limit, s.abs(belief))));
                *message = s.store(output);
                beliefs[usize::from(visit.column)] = s.store(s.add(belief, output));
            }
        }
    }
}

impl Kernel for MarkErrors<'_> {
    type Output = ();

    #[inline(always)]
    fn run<S: Simd>(self, s: S) {
        for (word, beliefs) in self.marks.iter_mut().zip(self.beliefs) {
            *word = s.signs(s.load(beliefs));
        }
    }
}

impl Kernel for MarkBelow<'_> {
    /// The number of bits that were marked.
    type Output = usize;

    #[inline(always)]
    fn run<S: Simd>(self, s: S) -> usize {
        let mut marked = 0;
        for (word, beliefs) in self.marks.iter_mut().zip(self.beliefs) {
            *word = s.signs(s.sub(s.abs(s.load(beliefs)), s.splat(self.limit)));
            marked += word.count_ones() as usize;
        }
        marked
    }
}

/// A sum of phi, which is `16 * high + low` units. `low` stays 0 unless the checks are `WIDE`.
struct PhiSum<S: Simd, const WIDE: bool> {
    high: S::V,
    low: S::V,
}

impl<S: Simd, const WIDE: bool> PhiSum<S, WIDE> {
    #[inline(always)]
    fn add(&mut self, s: S, tables: &Tables, strength: S::V) {
        if !WIDE {
            self.high =
                s.add_saturating(self.high, s.lookup_phi::<true>(&tables.phi_narrow, strength));
            return;
        }
        self.high = s.add_saturating(self.high, s.lookup_phi::<false>(&tables.phi_high, strength));
        self.low = s.add(self.low, s.lookup_phi::<false>(&tables.phi_low, strength));
    }

    #[inline(always)]
    fn carry(&mut self, s: S) {
        self.high = s.add_saturating(self.high, s.quarter(s.quarter(self.low)));
        self.low = s.and(self.low, s.splat(15));
    }

    /// Returns the strength for this sum, which is phi of it. The sum must just have been carried.
    #[inline(always)]
    fn strength(&self, s: S, tables: &Tables) -> S::V {
        let [by_4, by_16, by_64] = &tables.inverse;
        let short = s.min(self.high, s.splat(63));
        if !WIDE {
            return s.min(
                s.lookup(&tables.inverse_narrow, short),
                s.lookup(by_64, s.quarter(self.high)),
            );
        }
        let fine = s.add_saturating(s.lookup(&tables.times_16, short), self.low);
        let coarse = s.min(s.lookup(by_16, short), s.lookup(by_64, s.quarter(self.high)));
        s.min(coarse, s.lookup(by_4, s.quarter(fine)))
    }
}

impl Default for Lanes {
    fn default() -> Self {
        Self([0; 64])
    }
}

impl DefaultIsZeroes for Lanes {}
