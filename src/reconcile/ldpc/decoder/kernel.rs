//! The decoder's arithmetic, written once over 64 lanes of bytes.
//!
//! A check combines the strengths x of its bits as the sum of phi(x) = -ln tanh(x/2), and phi is
//! its own inverse. The sum is kept in 12 bits, as a high byte and a low nibble. Leaving out the
//! weakest bit keeps it precise where one term would swamp the rest.

use std::sync::LazyLock;

use libm::{exp, log, log2, round, tanh};
use zeroize::DefaultIsZeroes;

use super::{Buffers, Graph};

/// The unit of beliefs and messages.
pub(super) const STEPS_PER_NAT: f64 = 6.0;

/// The unit of sums of phi: a full high byte then gives a message of less than one step.
const UNITS_PER_PHI: f64 = 1536.0;

/// Strengths are capped to index a table.
const STRONGEST: u8 = 63;

/// How many low nibbles can be added to one before a byte overflows.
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
    /// Lane `i` takes lane `(i + by) % 64`, for `by` up to 64.
    fn rotate(self, v: Self::V, by: usize) -> Self::V;
    /// Every index is below 64.
    fn lookup(self, table: &Lanes, index: Self::V) -> Self::V;
    fn xor(self, a: Self::V, b: Self::V) -> Self::V;
    fn and(self, a: Self::V, b: Self::V) -> Self::V;
    /// Unsigned and saturating.
    fn add(self, a: Self::V, b: Self::V) -> Self::V;
    fn sub(self, a: Self::V, b: Self::V) -> Self::V;
    /// Signed and saturating.
    fn add_signed(self, a: Self::V, b: Self::V) -> Self::V;
    fn sub_signed(self, a: Self::V, b: Self::V) -> Self::V;
    /// Unsigned.
    fn min(self, a: Self::V, b: Self::V) -> Self::V;
    fn max(self, a: Self::V, b: Self::V) -> Self::V;
    /// From signed to unsigned.
    fn abs(self, v: Self::V) -> Self::V;
    /// A quarter, rounded down.
    fn quarter(self, v: Self::V) -> Self::V;
    /// `then` where `a` equals `b`, and `otherwise` elsewhere.
    fn if_equal(self, a: Self::V, b: Self::V, then: Self::V, otherwise: Self::V) -> Self::V;
    /// `v`, negated where `sign` is negative.
    fn negate_where(self, sign: Self::V, v: Self::V) -> Self::V;
    /// The top bit of each lane.
    fn signs(self, v: Self::V) -> u64;
    /// -1 where `bits` has a one, and 0 elsewhere.
    fn spread(self, bits: u64) -> Self::V;
    /// Of the unsigned lanes.
    fn sum(self, v: Self::V) -> u64;
}

/// A loop that is compiled once for each instruction set.
pub(super) trait Kernel {
    type Output;

    fn run<S: Simd>(self, s: S) -> Self::Output;
}

/// Updates every layer once.
pub(super) struct SweepLayers<'a> {
    pub(super) graph: &'a Graph,
    pub(super) buffers: &'a mut Buffers,
}

/// How far the checks were from settled, each as its turn came.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Sweep {
    pub(super) odd_checks: usize,
    /// The entropy of their parities under the beliefs, in 255ths of a bit.
    pub(super) doubt: u64,
}

/// Writes the likelier value of each bit.
pub(super) struct Decide<'a> {
    pub(super) beliefs: &'a [Lanes],
    pub(super) errors: &'a mut [u64],
}

/// Marks the bits whose belief is weaker than `limit`.
pub(super) struct MarkBelow<'a> {
    pub(super) beliefs: &'a [Lanes],
    pub(super) limit: u8,
    pub(super) marks: &'a mut [u64],
}

struct Tables {
    phi_high: Lanes,
    phi_low: Lanes,
    /// Strength by sum, by sum / 4, by sum / 16 and by sum / 64. Where a table is too coarse or
    /// too short it errs upwards, so the least of the four is right.
    inverse: [Lanes; 4],
    /// -ln(1 - e^-x), with which one strength is taken back out of a combination.
    removal: Lanes,
    doubt: Lanes,
}

static TABLES: LazyLock<Tables> = LazyLock::new(|| {
    let table = |entry: &dyn Fn(usize) -> u8| Lanes(std::array::from_fn(entry));
    let phi = |x: f64| -log(tanh(x / 2.0));
    let nats = |steps: usize| steps as f64 / STEPS_PER_NAT;
    let units = |steps| round(phi(nats(steps)) * UNITS_PER_PHI).min(4095.0) as usize;
    let inverse = |width: usize| {
        table(&|index| match (width, index) {
            (2.., ..16) => STRONGEST,
            (64, 63) => 0,
            _ => {
                let sum = ((index * width) as f64 + (width - 1) as f64 / 2.0).max(0.25);
                round(phi(sum / UNITS_PER_PHI) * STEPS_PER_NAT) as u8
            }
        })
    };
    let entropy = |p: f64| -p * log2(p) - (1.0 - p) * log2(1.0 - p);
    Tables {
        phi_high: table(&|steps| (units(steps) / 16) as u8),
        phi_low: table(&|steps| (units(steps) % 16) as u8),
        inverse: [1, 4, 16, 64].map(inverse),
        removal: table(&|steps| round(-log(1.0 - exp(-nats(steps.max(1)))) * STEPS_PER_NAT) as u8),
        doubt: table(&|steps| round(255.0 * entropy(1.0 / (1.0 + exp(nats(steps))))) as u8),
    }
});

impl Kernel for SweepLayers<'_> {
    type Output = Sweep;

    #[inline(always)]
    fn run<S: Simd>(self, s: S) -> Sweep {
        let tables = &*TABLES;
        let beliefs = &mut self.buffers.beliefs[..];
        let mut rest = &mut self.buffers.messages[..];
        let mut sweep = Sweep::default();
        let strongest = s.splat(STRONGEST);
        for (edges, parities) in self.graph.layers() {
            let (messages, later) = rest.split_at_mut(edges.len());
            rest = later;

            // Gather what each bit believes apart from this layer. It waits in the message's place.
            let (mut signs, mut weakest) = (s.spread(parities), strongest);
            let mut others = PhiSum { high: s.splat(0), low: s.splat(0) };
            let runs = edges.chunks(NIBBLES_PER_CARRY).zip(messages.chunks_mut(NIBBLES_PER_CARRY));
            for (edges, messages) in runs {
                for (edge, message) in edges.iter().zip(messages) {
                    let belief = s.rotate(s.load(&beliefs[edge.column()]), edge.shift());
                    let input = s.sub_signed(belief, s.load(message));
                    *message = s.store(input);
                    signs = s.xor(signs, input);
                    let strength = s.min(s.abs(input), strongest);
                    others.add(s, tables, s.max(weakest, strength));
                    weakest = s.min(weakest, strength);
                }
                others.carry(s);
            }
            let to_weakest = others.strength(s, tables);
            others.add(s, tables, weakest);
            others.carry(s);
            let all = others.strength(s, tables);
            sweep.odd_checks += s.signs(signs).count_ones() as usize;
            sweep.doubt += s.sum(s.lookup(&tables.doubt, all));

            for (edge, message) in edges.iter().zip(messages) {
                let input = s.load(message);
                let strength = s.abs(input);
                let capped = s.min(strength, strongest);
                let gain = s.sub(
                    s.lookup(&tables.removal, s.sub(capped, all)),
                    s.lookup(&tables.removal, s.min(s.add(capped, all), strongest)),
                );
                let to_other = s.min(s.add(all, gain), weakest);
                let output = s.if_equal(strength, weakest, to_weakest, to_other);
                let belief = s.add_signed(input, s.negate_where(s.xor(signs, input), output));
                // What saturation cut off must not be taken back in the next sweep.
                *message = s.store(s.sub_signed(belief, input));
                beliefs[edge.column()] = s.store(s.rotate(belief, 64 - edge.shift()));
            }
        }
        sweep
    }
}

impl Kernel for Decide<'_> {
    type Output = ();

    #[inline(always)]
    fn run<S: Simd>(self, s: S) {
        for (word, beliefs) in self.errors.iter_mut().zip(self.beliefs) {
            *word = s.signs(s.load(beliefs));
        }
    }
}

impl Kernel for MarkBelow<'_> {
    type Output = ();

    #[inline(always)]
    fn run<S: Simd>(self, s: S) {
        for (word, beliefs) in self.marks.iter_mut().zip(self.beliefs) {
            *word = !s.signs(s.add(s.abs(s.load(beliefs)), s.splat(128 - self.limit)));
        }
    }
}

/// `16 * high + low` units of phi.
struct PhiSum<S: Simd> {
    high: S::V,
    low: S::V,
}

impl<S: Simd> PhiSum<S> {
    #[inline(always)]
    fn add(&mut self, s: S, tables: &Tables, strength: S::V) {
        self.high = s.add(self.high, s.lookup(&tables.phi_high, strength));
        self.low = s.add(self.low, s.lookup(&tables.phi_low, strength));
    }

    #[inline(always)]
    fn carry(&mut self, s: S) {
        self.high = s.add(self.high, s.quarter(s.quarter(self.low)));
        self.low = s.and(self.low, s.splat(15));
    }

    /// Phi of a sum that has just been carried.
    #[inline(always)]
    fn strength(&self, s: S, tables: &Tables) -> S::V {
        let mut fine = self.high;
        for _ in 0..4 {
            fine = s.add(fine, fine);
        }
        let fine = s.add(fine, self.low);
        let last = s.splat(63);
        let [by_1, by_4, by_16, by_64] = &tables.inverse;
        let small = s.min(s.lookup(by_1, s.min(fine, last)), s.lookup(by_4, s.quarter(fine)));
        let large = s.lookup(by_16, s.min(self.high, last));
        s.min(small, s.min(large, s.lookup(by_64, s.quarter(self.high))))
    }
}

impl Default for Lanes {
    fn default() -> Self {
        Self([0; 64])
    }
}

impl DefaultIsZeroes for Lanes {}
