//! Layered belief propagation in 8 bits. It finds a likely error pattern with given parities.

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
mod graph;
mod kernel;
#[cfg(target_arch = "aarch64")]
mod neon;
mod portable;
#[cfg(test)]
mod tests;

use std::hint::select_unpredictable;
use std::mem::{replace, swap};

use zeroize::{DefaultIsZeroes, Zeroizing};

pub(super) use graph::Graph;
use kernel::{Lanes, MAX_BELIEF, MarkBelow, MarkErrors, STEPS_PER_NAT, SweepLayers};

/// Bounds the work that one answer can cause.
const MAX_SWEEPS: usize = 100;

/// Keeps its beliefs between runs, so that it goes on from where it stalled.
pub(super) struct Decoder {
    path: Path,
    graph: Graph,
    buffers: Buffers,
    /// How many of the pins the beliefs hold already.
    pinned: usize,
}

/// A decoder's memory, which the next frame can use again.
#[derive(Default)]
pub(super) struct Buffers {
    /// For each column, its bits' log-likelihood ratios. Negative means an error.
    beliefs: Zeroizing<Vec<Lanes>>,
    /// For each edge, what its checks last added to the beliefs.
    messages: Zeroizing<Vec<Lanes>>,
}

/// A bit of the error pattern that is known: its place, then its value in the lowest bit.
#[derive(Clone, Copy, Default)]
pub(super) struct Pin(u32);

#[derive(Debug, PartialEq)]
pub(super) enum Outcome {
    Solved,
    /// With this mean entropy of a check's parity under the beliefs, from 0 to 1.
    Stalled {
        doubt: f64,
    },
}

/// An instruction set that this CPU has. All give the same beliefs, bit for bit.
#[derive(Clone, Copy)]
pub(crate) struct DecoderPath(Path);

#[derive(Clone, Copy)]
enum Path {
    #[cfg(target_arch = "x86_64")]
    Avx512(avx512::Avx512),
    #[cfg(target_arch = "x86_64")]
    Avx2(avx2::Avx2),
    #[cfg(target_arch = "aarch64")]
    Neon(neon::Neon),
    Portable,
}

impl Decoder {
    pub(super) fn new(
        path: DecoderPath,
        graph: Graph,
        error_rate: f64,
        mut buffers: Buffers,
    ) -> Self {
        let prior = libm::log((1.0 - error_rate) / error_rate).clamp(0.5, 7.0) * STEPS_PER_NAT;
        refill(&mut buffers.beliefs, graph.rests.len(), Lanes([libm::round(prior) as u8; 64]));
        refill(&mut buffers.messages, graph.edges(), Lanes::default());
        Self { path: path.0, graph, buffers, pinned: 0 }
    }

    /// Sweeps until `errors` fits every check and pin, or a sweep removes less than the share
    /// `least_progress` of the doubt. `pins` only grows from run to run.
    pub(super) fn run(&mut self, pins: &[Pin], least_progress: f64, errors: &mut [u64]) -> Outcome {
        self.pin(&pins[self.pinned..]);
        self.pinned = pins.len();
        let mut doubt = f64::MAX;
        for _ in 0..MAX_SWEEPS {
            let sweep =
                self.path.run(SweepLayers { graph: &self.graph, buffers: &mut self.buffers });
            // The count lags behind the beliefs, so the last sweep may still see some odd checks.
            if sweep.odd_checks <= self.graph.checks() / 64 + 16 && self.decide(errors) {
                if pins.iter().all(|pin| pin.fits(errors)) {
                    return Outcome::Solved;
                }
                self.pin(pins);
            }
            let now = sweep.doubt as f64 / (255 * self.graph.checks()) as f64;
            if now >= replace(&mut doubt, now) * (1.0 - least_progress) {
                break;
            }
        }
        Outcome::Stalled { doubt }
    }

    /// The rising places of up to `count` of the bits with the weakest beliefs.
    pub(super) fn least_reliable(&self, count: usize) -> Vec<u32> {
        let beliefs = &self.buffers.beliefs[..];
        let mut weak = Zeroizing::new(vec![0; beliefs.len()]);
        let mut weaker = weak.clone();
        let (mut weak_bits, mut weaker_bits) = (0, 0);
        for limit in [1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, MAX_BELIEF] {
            swap(&mut weak, &mut weaker);
            weaker_bits = weak_bits;
            weak_bits = self.path.run(MarkBelow { beliefs, limit, marks: &mut weak });
            if weak_bits >= count {
                break;
            }
        }
        // Take all the weaker bits, and an even sample of the rest.
        let (wanted, offered) = (count.min(weak_bits) - weaker_bits, weak_bits - weaker_bits);
        let (mut places, mut taken, mut credit) = (vec![0; count + 1], 0, 0);
        for (column, &rest) in self.graph.rests.iter().enumerate() {
            let [mut weak, weaker] = [&weak, &weaker].map(|m| m[column].rotate_left(rest.into()));
            while weak != 0 {
                let bit = weak.trailing_zeros();
                weak &= weak - 1;
                credit += select_unpredictable(weaker >> bit & 1 == 1, offered, wanted);
                places[taken] = column as u32 * 64 + bit;
                taken += usize::from(credit >= offered);
                credit -= select_unpredictable(credit >= offered, offered, 0);
            }
        }
        places.truncate(taken);
        places
    }

    pub(super) fn into_buffers(self) -> Buffers {
        self.buffers
    }

    /// Whether the likeliest pattern fits every check. Only then is it left in `errors`.
    fn decide(&self, errors: &mut [u64]) -> bool {
        self.path.run(MarkErrors { beliefs: &self.buffers.beliefs, marks: errors });
        let fits = self.graph.is_satisfied_by(errors);
        if fits {
            for (word, &rest) in errors.iter_mut().zip(&self.graph.rests) {
                *word = word.rotate_left(rest.into());
            }
        }
        fits
    }

    fn pin(&mut self, pins: &[Pin]) {
        for pin in pins {
            let column = pin.place() / 64;
            let lane = (pin.place() as u8).wrapping_sub(self.graph.rests[column]) % 64;
            let belief = if pin.is_error() { MAX_BELIEF.wrapping_neg() } else { MAX_BELIEF };
            self.buffers.beliefs[column].0[usize::from(lane)] = belief;
        }
    }
}

impl Pin {
    pub(super) fn new(place: usize, is_error: bool) -> Self {
        Self((place as u32) << 1 | u32::from(is_error))
    }

    fn place(self) -> usize {
        self.0 as usize >> 1
    }

    fn is_error(self) -> bool {
        self.0 & 1 == 1
    }

    fn fits(self, errors: &[u64]) -> bool {
        (errors[self.place() / 64] >> (self.place() % 64) & 1 == 1) == self.is_error()
    }
}

impl DefaultIsZeroes for Pin {}

impl DecoderPath {
    /// The fastest first, and the portable one last.
    pub(crate) fn available() -> impl Iterator<Item = Self> {
        let paths = [
            #[cfg(target_arch = "x86_64")]
            avx512::Avx512::detect().map(Path::Avx512),
            #[cfg(target_arch = "x86_64")]
            avx2::Avx2::detect().map(Path::Avx2),
            #[cfg(target_arch = "aarch64")]
            neon::Neon::detect().map(Path::Neon),
            Some(Path::Portable),
        ];
        paths.into_iter().flatten().map(Self)
    }

    pub(crate) fn name(self) -> &'static str {
        match self.0 {
            #[cfg(target_arch = "x86_64")]
            Path::Avx512(_) => "avx512",
            #[cfg(target_arch = "x86_64")]
            Path::Avx2(_) => "avx2",
            #[cfg(target_arch = "aarch64")]
            Path::Neon(_) => "neon",
            Path::Portable => "portable",
        }
    }

    pub(super) fn fastest() -> Self {
        Self::available().next().unwrap_or(Self(Path::Portable))
    }
}

impl Path {
    fn run<K: kernel::Kernel>(self, kernel: K) -> K::Output {
        match self {
            #[cfg(target_arch = "x86_64")]
            Self::Avx512(token) => token.run(kernel),
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(token) => token.run(kernel),
            #[cfg(target_arch = "aarch64")]
            Self::Neon(token) => token.run(kernel),
            Self::Portable => kernel.run(portable::Portable),
        }
    }
}

/// Makes `buffer` hold `len` copies of `value`. An allocation that is too small is wiped.
fn refill(buffer: &mut Zeroizing<Vec<Lanes>>, len: usize, value: Lanes) {
    if buffer.capacity() < len {
        *buffer = Zeroizing::new(Vec::with_capacity(len));
    }
    buffer.clear();
    buffer.resize(len, value);
}
