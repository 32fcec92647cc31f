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
use std::sync::Arc;

use zeroize::{DefaultIsZeroes, Zeroizing};

pub(super) use graph::Graph;
use kernel::{Lanes, MAX_BELIEF, MarkBelow, MarkErrors, Recall, STEPS_PER_NAT, SweepLayers};

/// Bounds the work that one answer can cause.
const MAX_SWEEPS: usize = 100;

/// After a sweep with less than this many times the least progress, the next may stall.
const NEAR_STALL: f64 = 3.0;

/// Keeps its beliefs between runs, so that it goes on from where it stalled.
pub(super) struct Decoder {
    path: Path,
    graph: Arc<Graph>,
    /// Of each layer.
    parities: Zeroizing<Vec<u64>>,
    prior: u8,
    /// Empty while it is put down.
    buffers: Buffers,
    notes: Option<Notes>,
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

/// What the checks said in the latest sweep. That gives the messages and beliefs again, but for
/// the order in which they met their limit.
struct Notes {
    /// For each edge: where its input was negative, and where it was the check's weakest.
    edges: Zeroizing<Vec<[u64; 2]>>,
    /// For each layer: its gain for the weakest input, and for the others.
    layers: Zeroizing<Vec<[Lanes; 2]>>,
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
pub struct DecoderPath(Path);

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
    /// One that `takes_notes` can go on after it was put down.
    pub(super) fn new(
        path: DecoderPath,
        graph: Arc<Graph>,
        parities: Zeroizing<Vec<u64>>,
        error_rate: f64,
        takes_notes: bool,
    ) -> Self {
        let prior = libm::log((1.0 - error_rate) / error_rate).clamp(0.5, 7.0) * STEPS_PER_NAT;
        let notes = takes_notes
            .then(|| Notes { edges: Zeroizing::default(), layers: Zeroizing::default() });
        Self {
            path: path.0,
            graph,
            parities,
            prior: libm::round(prior) as u8,
            buffers: Buffers::default(),
            notes,
            pinned: 0,
        }
    }

    /// Gives it memory to run in, unless it has some.
    pub(super) fn take_up(&mut self, spare: impl FnOnce() -> Buffers) {
        if !self.buffers.beliefs.is_empty() {
            return;
        }
        let graph = &*self.graph;
        let buffers = &mut self.buffers;
        *buffers = spare();
        self.pinned = 0;
        refill(&mut buffers.beliefs, graph.rests.len(), Lanes([self.prior; 64]));
        match &mut self.notes {
            Some(notes) if !notes.layers.is_empty() => {
                if buffers.messages.len() != graph.edges() {
                    refill(&mut buffers.messages, graph.edges(), Lanes::default());
                }
                self.path.run(Recall { graph, notes, buffers });
            }
            notes => {
                refill(&mut buffers.messages, graph.edges(), Lanes::default());
                if let Some(Notes { edges, layers }) = notes {
                    **edges = vec![[0; 2]; graph.edges()];
                    **layers = vec![Default::default(); graph.layers().len()];
                }
            }
        }
    }

    /// Gives up its memory.
    pub(super) fn put_down(&mut self) -> Buffers {
        std::mem::take(&mut self.buffers)
    }

    /// Sweeps until `errors` fits every check and pin, or a sweep removes less than the share
    /// `least_progress` of the doubt. `pins` only grows from run to run.
    pub(super) fn run(&mut self, pins: &[Pin], least_progress: f64, errors: &mut [u64]) -> Outcome {
        self.pin(&pins[self.pinned..]);
        self.pinned = pins.len();
        let mut doubt = f64::MAX;
        let mut may_be_last = false;
        for left in (0..MAX_SWEEPS).rev() {
            let Self { graph, parities, buffers, notes, .. } = self;
            let may_end = may_be_last || left == 0 || notes.is_none();
            let sweep = self.path.run(SweepLayers {
                graph,
                parities,
                buffers,
                notes: notes.as_mut().filter(|_| may_end),
            });
            // The count lags behind the beliefs, so the last sweep may still see some odd checks.
            if sweep.odd_checks <= self.graph.checks() / 64 + 16 && self.decide(errors) {
                if pins.iter().all(|pin| pin.fits(errors)) {
                    return Outcome::Solved;
                }
                self.pin(pins);
            }
            let now = sweep.doubt as f64 / (255 * self.graph.checks()) as f64;
            let before = replace(&mut doubt, now);
            if may_end && now >= before * (1.0 - least_progress) {
                break;
            }
            // Notes take time, and only the last sweep's are needed.
            may_be_last = before == f64::MAX || now >= before * (1.0 - NEAR_STALL * least_progress);
        }
        Outcome::Stalled { doubt }
    }

    /// The rising places of up to `count` of the bits with the weakest beliefs.
    pub(super) fn least_reliable(&self, count: usize) -> Vec<u32> {
        let beliefs = &self.buffers.beliefs[..];
        let mut weak = Zeroizing::new(vec![0; beliefs.len()]);
        let mut weaker = weak.clone();
        let mut weak_bits = 0;
        let mut weaker_bits = 0;
        for limit in [1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, MAX_BELIEF] {
            swap(&mut weak, &mut weaker);
            weaker_bits = weak_bits;
            weak_bits = self.path.run(MarkBelow { beliefs, limit, marks: &mut weak });
            if weak_bits >= count {
                break;
            }
        }
        // Take all the weaker bits, and an even sample of the rest.
        let wanted = count.min(weak_bits) - weaker_bits;
        let offered = weak_bits - weaker_bits;
        let mut places = vec![0; count + 1];
        let mut taken = 0;
        let mut credit = 0;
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

    /// Whether the likeliest pattern fits every check. Only then is it left in `errors`.
    fn decide(&self, errors: &mut [u64]) -> bool {
        self.path.run(MarkErrors { beliefs: &self.buffers.beliefs, marks: errors });
        let fits = self.graph.is_satisfied_by(errors, &self.parities);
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
    pub fn available() -> impl Iterator<Item = Self> {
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

    pub fn name(self) -> &'static str {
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
