//! Layered belief propagation in 8 bits. It finds a likely error pattern with given parities.

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
mod kernel;
mod portable;

use zeroize::{DefaultIsZeroes, Zeroizing};

use super::code::{Edge, parities};
use kernel::{Lanes, STEPS_PER_NAT, Sweep};

/// A sweep that removes less than this share of the doubt is slow.
const SLOW_PROGRESS: f64 = 0.01;

/// A run stalls after this many slow sweeps in a row.
const SLOW_SWEEPS: usize = 2;

/// Bounds the work that one answer can cause.
const MAX_SWEEPS: usize = 100;

/// Keeps its beliefs between runs, so that it goes on from where it stalled.
pub(super) struct Decoder {
    path: Path,
    graph: Graph,
    buffers: Buffers,
}

/// Layers of checks, and their parities.
#[derive(Default)]
pub(super) struct Graph {
    edges: Vec<Edge>,
    degrees: Vec<usize>,
    parities: Zeroizing<Vec<u64>>,
}

/// A decoder's memory, which the next frame can use again.
#[derive(Default)]
pub(super) struct Buffers {
    /// For each column, its bits' log-likelihood ratios. Negative means an error.
    beliefs: Zeroizing<Vec<Lanes>>,
    /// For each edge, what its checks last added to the beliefs.
    messages: Zeroizing<Vec<Lanes>>,
}

/// A bit of the error pattern that is known.
#[derive(Clone, Copy, Default)]
pub(super) struct Pin {
    place: u32,
    error: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Outcome {
    Solved,
    Stalled { odd_checks: usize },
}

/// An instruction set. All give the same beliefs, bit for bit.
#[derive(Clone, Copy)]
enum Path {
    #[cfg(target_arch = "x86_64")]
    Avx512(avx512::Avx512),
    #[cfg(target_arch = "x86_64")]
    Avx2(avx2::Avx2),
    Portable,
}

impl Decoder {
    pub(super) fn new(graph: Graph, columns: usize, error_rate: f64, mut buffers: Buffers) -> Self {
        let prior = libm::log((1.0 - error_rate) / error_rate).clamp(0.5, 8.0) * STEPS_PER_NAT;
        refill(&mut buffers.beliefs, columns, Lanes([libm::round(prior) as u8; 64]));
        refill(&mut buffers.messages, graph.edges.len(), Lanes::default());
        Self { path: Path::fastest(), graph, buffers }
    }

    /// Sweeps until `errors` fits every check and pin, or progress stops.
    pub(super) fn run(&mut self, pins: &[Pin], errors: &mut [u64]) -> Outcome {
        let (mut least_doubt, mut slow, mut odd_checks) = (f64::MAX, 0, 0);
        self.pin(pins);
        for _ in 0..MAX_SWEEPS {
            let sweep = self.path.sweep(&self.graph, &mut self.buffers);
            self.pin(pins);
            odd_checks = sweep.odd_checks;
            // The count lags behind the beliefs, so the last sweep may still see some.
            if odd_checks <= self.graph.degrees.len() + 16 {
                self.path.decide(&self.buffers.beliefs, errors);
                if self.graph.is_satisfied_by(errors) {
                    return Outcome::Solved;
                }
            }
            let doubt = sweep.doubt as f64;
            slow = if doubt < least_doubt * (1.0 - SLOW_PROGRESS) { 0 } else { slow + 1 };
            least_doubt = least_doubt.min(doubt);
            if slow == SLOW_SWEEPS {
                break;
            }
        }
        Outcome::Stalled { odd_checks }
    }

    /// The rising places of up to `count` bits whose disclosure should help most.
    pub(super) fn least_reliable(&self, count: usize, degrees: &[u8]) -> Vec<u32> {
        let mut candidates = Vec::new();
        let mut marks = vec![0; degrees.len()];
        for limit in [2, 4, 8, 16, 32, 64, 127] {
            self.path.mark_below(&self.buffers.beliefs, limit, &mut marks);
            if marks.iter().map(|word| word.count_ones() as usize).sum::<usize>() >= 3 * count {
                break;
            }
        }
        for (column, mut word) in marks.into_iter().enumerate() {
            while word != 0 {
                let lane = word.trailing_zeros() as usize;
                word &= word - 1;
                let strength = (self.buffers.beliefs[column].0[lane] as i8).unsigned_abs();
                let rank = i32::from(strength) * 4 - i32::from(degrees[column]);
                candidates.push((rank, (column * 64 + lane) as u32));
            }
        }
        if count < candidates.len() {
            candidates.select_nth_unstable(count);
            candidates.truncate(count);
        }
        let mut places: Vec<_> = candidates.into_iter().map(|(_, place)| place).collect();
        places.sort_unstable();
        places
    }

    pub(super) fn into_buffers(self) -> Buffers {
        self.buffers
    }

    fn pin(&mut self, pins: &[Pin]) {
        for &Pin { place, error } in pins {
            let belief = if error { -i8::MAX } else { i8::MAX };
            self.buffers.beliefs[place as usize / 64].0[place as usize % 64] = belief as u8;
        }
    }
}

impl Graph {
    /// Adds a layer, whose edges are in different columns.
    pub(super) fn push(&mut self, edges: impl Iterator<Item = Edge>, parities: u64) {
        let start = self.edges.len();
        self.edges.extend(edges);
        self.degrees.push(self.edges.len() - start);
        self.parities.push(parities);
    }

    fn layers(&self) -> impl Iterator<Item = (&[Edge], u64)> {
        let mut rest = &self.edges[..];
        self.degrees.iter().zip(self.parities.iter()).map(move |(&degree, &parities)| {
            let (edges, later) = rest.split_at(degree);
            rest = later;
            (edges, parities)
        })
    }

    fn is_satisfied_by(&self, errors: &[u64]) -> bool {
        self.layers().all(|(edges, known)| parities(edges.iter().copied(), errors) == known)
    }
}

impl Pin {
    pub(super) fn new(place: usize, error: bool) -> Self {
        Self { place: place as u32, error }
    }
}

impl DefaultIsZeroes for Pin {}

impl Path {
    fn fastest() -> Self {
        #[cfg(target_arch = "x86_64")]
        if let Some(path) =
            avx512::Avx512::detect().map(Self::Avx512).or(avx2::Avx2::detect().map(Self::Avx2))
        {
            return path;
        }
        Self::Portable
    }

    fn sweep(self, graph: &Graph, buffers: &mut Buffers) -> Sweep {
        self.run(kernel::SweepLayers { graph, buffers })
    }

    fn decide(self, beliefs: &[Lanes], errors: &mut [u64]) {
        self.run(kernel::Decide { beliefs, errors });
    }

    fn mark_below(self, beliefs: &[Lanes], limit: u8, marks: &mut [u64]) {
        self.run(kernel::MarkBelow { beliefs, limit, marks });
    }

    fn run<K: kernel::Kernel>(self, kernel: K) -> K::Output {
        match self {
            #[cfg(target_arch = "x86_64")]
            Self::Avx512(token) => token.run(kernel),
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(token) => token.run(kernel),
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
