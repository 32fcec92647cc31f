//! One frame on Bob's side: what he knows of its errors, and what he asks for next.

use std::ops::Range;
use std::sync::Arc;

use zeroize::{DefaultIsZeroes, Zeroizing};

use super::cache::DecoderCache;
use super::code::{Code, Edge};
use super::decoder::{Decoder, DecoderPath, DecoderResult, Graph, KnownBit};
use super::parities::{Disclosed, MAX_CODES};
use super::query::{DIGEST_BITS, Request};
use super::schedule::Schedule;
use crate::bits::{Bits, SecretBits};
use crate::reconcile::ReconcileError;
use crate::reconcile::estimate::{RateEstimate, RateEstimator};
use crate::reconcile::layout::{Layout, digest};
use crate::reconcile::secret::reserve;

/// The size of the *pilot*, as a share of all the layers that the block is expected to need. The
/// pilot is a few layers of the first frame, which show the error rate before the other frames
/// choose a code.
const PILOT_SHARE: f64 = 0.015;
const MIN_PILOT_LAYERS: usize = 3;

/// The pilot's code is kept if the best code has about this many rows for each of its own.
const CLOSE_ENOUGH: Range<f64> = 0.95..1.06;

/// A pilot aims at no higher error rate than this, unless the estimate is higher.
const MAX_AIM: f64 = 0.1;

/// While the estimate's spread is above this, the pilot tries again.
pub(super) const VAGUE_SPREAD: f64 = 0.2;

/// Bob's state of one frame.
pub(super) struct Frame {
    disclosed: Disclosed,
    /// The syndrome for each code that the frame has tried. The last is for the current code, and
    /// any others are pilots at a rate that proved wrong.
    syndromes: Vec<Syndrome>,
    /// The bits of the error pattern that are known: the padding, and those that were disclosed.
    known_bits: Zeroizing<Vec<KnownBit>>,
    digests: Zeroizing<Vec<u64>>,
    errors: Zeroizing<Vec<u64>>,
    decoder: Option<Decoder>,
    state: State,
    stalls: usize,
    refutations: usize,
}

/// What the frames share while one query is planned.
pub(super) struct Round<'a> {
    layout: &'a Layout,
    estimate: RateEstimate,
    schedule: Schedule,
    /// The number of layers that a frame should have before it is decoded.
    wanted: usize,
    path: DecoderPath,
    cache: &'a DecoderCache,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Searching,
    /// `errors` fits all that is known.
    Solved,
    /// `errors` fits every check, but not a digest.
    Refuted,
}

/// The parities of a code's first layers, each as later ones have split it.
struct Syndrome {
    code: Arc<Code>,
    layers: Zeroizing<Vec<u64>>,
}

impl<'a> Round<'a> {
    pub(super) fn new(
        layout: &'a Layout,
        estimate: RateEstimate,
        path: DecoderPath,
        cache: &'a DecoderCache,
    ) -> Self {
        let schedule = Schedule::new(estimate.rate, layout.key_bits);
        // The low estimate is used, since too few layers can be made up for, but too many cannot be
        // given back.
        let wanted = schedule.opening_layers(estimate.low_rate, layout.columns);
        Self { layout, estimate, schedule, wanted, path, cache }
    }

    /// Returns the number of rows of the code for about `layers` layers. Rounding it to 7 binary
    /// digits lets blocks share codes.
    fn code_for(&self, layers: usize) -> usize {
        let dropped = layers.max(1).ilog2().saturating_sub(6);
        let allowed = self.layout.code_rows();
        (layers >> dropped << dropped).min(*allowed.end()).max(*allowed.start())
    }
}

impl Frame {
    /// Starts a frame. `real` marks the bits that are not padding.
    pub(super) fn new(real: &[u64]) -> Self {
        let padding = Bits::from_words(real.iter().map(|word| !word).collect(), real.len() * 64);
        Self {
            disclosed: Disclosed::default(),
            syndromes: Vec::new(),
            known_bits: Zeroizing::new(
                padding.ones().map(|position| KnownBit::new(position, false)).collect(),
            ),
            digests: Zeroizing::default(),
            errors: Zeroizing::new(vec![0; real.len()]),
            decoder: None,
            state: State::Searching,
            stalls: 0,
            refutations: 0,
        }
    }

    pub(super) fn is_solved(&self) -> bool {
        self.state == State::Solved
    }

    /// Returns whether the parities of every row of a code are known.
    pub(super) fn has_code(&self) -> bool {
        self.disclosed.whole || self.disclosed.layers >= self.disclosed.rows.max(1)
    }

    pub(super) fn errors(&self) -> &[u64] {
        &self.errors
    }

    /// Takes the answer to `request` for the error pattern.
    pub(super) fn absorb(
        &mut self,
        request: &Request,
        answer: &Bits,
        layout: &Layout,
        estimator: &mut RateEstimator,
    ) -> Result<(), ReconcileError> {
        self.disclosed = self.disclosed.charged(request, layout)?;
        match request {
            Request::Layers { rows, .. } => {
                if self.syndromes.len() < self.disclosed.codes {
                    let code = Code::shared(layout.columns, *rows);
                    self.syndromes.push(Syndrome { code, layers: Zeroizing::default() });
                }
                self.syndromes[self.disclosed.codes - 1].extend(answer.words(), estimator);
                self.decoder = None;
            }
            Request::Bits(positions) => {
                let known_bits = positions.iter().zip(answer.iter());
                append(
                    &mut self.known_bits,
                    known_bits.map(|(&position, bit)| KnownBit::new(position as usize, bit)),
                );
            }
            Request::Digest => {
                append(&mut self.digests, answer.words().iter().copied());
                self.check_digests(layout);
            }
            Request::Whole => {
                self.errors[..answer.words().len()].copy_from_slice(answer.words());
                self.decoder = None;
                self.check_digests(layout);
            }
        }
        if self.disclosed.whole && !self.is_solved() {
            return Err(ReconcileError::Malformed("the answers contradict each other"));
        }
        Ok(())
    }

    /// Works on an unsolved frame. Returns what it needs next, or `None` if it is now solved.
    /// Unless it `keeps` its decoder's memory while it waits, it keeps only a summary of the last
    /// sweep.
    pub(super) fn advance(
        &mut self,
        round: &Round,
        is_pilot: bool,
        keeps: bool,
    ) -> Option<Request> {
        let request = match self.state {
            State::Refuted => self.retry(),
            _ if !self.has_code() || (is_pilot && self.is_outgrown(round)) => {
                self.open(round, is_pilot)
            }
            _ => self.catch_up(round).or_else(|| self.decode(round, keeps))?,
        };
        let affordable = self.disclosed.charged(&request, round.layout).is_ok();
        Some(if affordable { request } else { Request::Whole })
    }

    /// Returns whether the estimate has risen so far that another code is better than splitting
    /// this one.
    fn is_outgrown(&self, round: &Round) -> bool {
        let Disclosed { layers, codes, .. } = self.disclosed;
        // An estimate that is still vague is a lower bound, from checks that look random. A code
        // of few rows is then cheap to give up.
        let is_blind = round.estimate.spread > VAGUE_SPREAD && layers * 16 < round.layout.columns;
        let limit = if is_blind { layers * 4 / 3 } else { layers * 3 };
        self.stalls == 0 && codes < MAX_CODES && round.code_for(round.wanted) > limit
    }

    /// Asks for a code's rows. The pilot frame tries a few first, as a check on the rate.
    fn open(&self, round: &Round, is_pilot: bool) -> Request {
        let Disclosed { rows, layers, codes, .. } = self.disclosed;
        let best = round.code_for(round.wanted);
        let spread = round.estimate.spread;
        let is_vague = spread > VAGUE_SPREAD;
        let close = CLOSE_ENOUGH.start - spread / 2.0..CLOSE_ENOUGH.end + spread / 2.0;
        if codes > 0 && spread < 2.0 * VAGUE_SPREAD && close.contains(&(best as f64 / rows as f64))
        {
            return Request::Layers { rows, count: rows - layers };
        }
        if !is_pilot || (codes > 0 && !is_vague) || codes == MAX_CODES - 1 {
            // The layers of an abandoned pilot stay in use, and are worth most of their size
            // unless their checks are far too wide.
            let useful = self.syndromes.iter().filter(|old| 2 * old.code.rows() > best);
            let credit = useful.map(|old| old.layers.len()).sum::<usize>() * 4 / 5;
            let rows = round.code_for(round.wanted.saturating_sub(credit));
            return Request::Layers { rows, count: rows };
        }
        // Checks too wide for the rate look random and only bound it from below. So a second try
        // does not aim low, and if the estimate has risen it aims well above it.
        let is_rising = codes > 0 && best > rows;
        let margin = if is_rising { libm::exp(2.0 * spread) } else { 1.0 };
        let aim = (round.estimate.rate * margin).min(MAX_AIM.max(round.estimate.rate));
        let aim = round.schedule.opening_layers(aim, round.layout.columns);
        let rows = if codes == 0 { best } else { round.code_for(aim) };
        let count = (PILOT_SHARE * (rows.min(2 * best) * round.layout.frames) as f64) as usize;
        Request::Layers { rows, count: count.clamp(MIN_PILOT_LAYERS, rows) }
    }

    /// Splits layers if the estimate has risen too far for single bits to make up for it.
    fn catch_up(&self, round: &Round) -> Option<Request> {
        let missing = round.wanted.saturating_sub(self.disclosed.bits / 64);
        // Checks that nearly all look random say little, so the estimate is not followed far.
        let count = missing.min(self.disclosed.layers);
        (missing * 18 > self.disclosed.layers).then(|| self.more_layers(count))
    }

    fn decode(&mut self, round: &Round, keeps: bool) -> Option<Request> {
        let mut decoder = self.decoder.take().unwrap_or_else(|| {
            let shape =
                self.syndromes.iter().map(|own| (own.code.rows(), own.layers.len())).collect();
            let build = || {
                Graph::new(
                    round.layout.columns,
                    self.syndromes.iter().flat_map(Syndrome::edges).collect(),
                )
            };
            let mut parities = Zeroizing::default();
            self.syndromes.iter().for_each(|own| append(&mut parities, own.layers.iter().copied()));
            Decoder::new(
                round.path,
                round.cache.graph(shape, build),
                parities,
                round.estimate.rate,
                !keeps,
            )
        });
        decoder.acquire_buffers(|| round.cache.take());
        match decoder.run(&self.known_bits, round.schedule.least_progress, &mut self.errors) {
            DecoderResult::Solved => {
                round.cache.give_back(decoder.release_buffers());
                self.check_digests(round.layout);
                (!self.is_solved()).then(|| self.retry())
            }
            DecoderResult::Stalled { uncertainty } => {
                let count = round.schedule.step(self.disclosed.bits, self.stalls, uncertainty);
                self.stalls += 1;
                // So many bits cannot all be really uncertain, and further checks then tell more
                // than single bits do.
                if count * 8 > self.disclosed.bits {
                    round.cache.give_back(decoder.release_buffers());
                    return Some(self.more_layers(count.div_ceil(64)));
                }
                let positions = decoder.least_reliable(count);
                if !keeps {
                    round.cache.give_back(decoder.release_buffers());
                }
                self.decoder = Some(decoder);
                Some(self.bits_or_layers(positions))
            }
        }
    }

    /// Returns the next request for a frame whose error pattern failed a digest.
    ///
    /// The wrong pattern differs from the true one by a codeword of low weight. The decoder
    /// preferred it, so some of the errors that it found are false, most likely in the columns of
    /// degree 2.
    fn retry(&mut self) -> Request {
        self.state = State::Searching;
        self.refutations += 1;
        let columns = match self.refutations {
            1 => self.syndromes.last().map_or(0, |syndrome| syndrome.code.twos),
            2 => self.errors.len(),
            _ => 0,
        };
        let suspects = Bits::from_words(self.errors[..columns].to_vec(), columns * 64);
        let suspects = SecretBits::from(suspects);
        self.bits_or_layers(suspects.expose().ones().map(|position| position as u32).collect())
    }

    fn bits_or_layers(&self, positions: Vec<u32>) -> Request {
        if positions.is_empty() {
            self.more_layers(self.disclosed.layers.div_ceil(4))
        } else {
            Request::Bits(positions)
        }
    }

    fn more_layers(&self, count: usize) -> Request {
        Request::Layers { rows: self.disclosed.rows, count }
    }

    /// Checks `errors`, which fits every parity check, against the digests.
    fn check_digests(&mut self, layout: &Layout) {
        let mut digests = self.digests.iter().enumerate();
        let fits = digests.all(|(index, &known)| {
            digest(&layout.digest_key(index), DIGEST_BITS, &self.errors) == known
        });
        self.state = if fits { State::Solved } else { State::Refuted };
    }
}

impl Syndrome {
    fn extend(&mut self, words: &[u64], estimator: &mut RateEstimator) {
        let start = self.layers.len();
        append(&mut self.layers, words.iter().copied());
        for (index, word) in (start..).zip(words) {
            let degree = self.code.layer(index, index + 1).len();
            estimator.observe(degree, 64, word.count_ones() as usize);
            if let Some(parent) = self.code.parent(index) {
                self.layers[parent] ^= word;
            }
        }
    }

    fn edges(&self) -> impl Iterator<Item = impl Iterator<Item = Edge>> {
        let known = self.layers.len();
        (0..known).map(move |index| self.code.layer(index, known))
    }
}

fn append<T: DefaultIsZeroes>(to: &mut Zeroizing<Vec<T>>, more: impl ExactSizeIterator<Item = T>) {
    reserve(to, more.len());
    to.extend(more);
}
