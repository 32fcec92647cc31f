//! Bob's search for the error pattern of a block. It never sees a key, only parities of errors.

use super::MAX_ROUND_TRIPS;
use super::cache::DecoderCache;
use super::decoder::DecoderPath;
use super::frame::{Frame, Round, VAGUE_SPREAD};
use super::query::{self, Query, Request};
use crate::bits::{Bits, SecretBits};
use crate::cores;
use crate::reconcile::estimate::RateEstimator;
use crate::reconcile::layout::Layout;
use crate::reconcile::{MAX_REOPENINGS, ReconcileError, Setup};

/// From this round on, unsolved frames are disclosed whole. That leaves two rounds for each
/// reopening.
const LAST_DECODING_ROUND: usize = MAX_ROUND_TRIPS - 2 * MAX_REOPENINGS - 1;

/// The other frames wait for all the pilot's rows while the estimate's spread is above this.
const SETTLED_SPREAD: f64 = 0.03;

/// A decoder takes about 7 bytes for each bit, so only this many frames keep theirs while they
/// wait. The others keep a summary of their last sweep, in under 2 bytes for each bit.
const KEPT_DECODERS: usize = 12;

pub(in crate::reconcile) struct Search {
    layout: Layout,
    frames: Vec<Frame>,
    estimator: RateEstimator,
    pub(in crate::reconcile) least_rate: f64,
    open: Query,
    rounds: usize,
    cache: DecoderCache,
    pub(in crate::reconcile) path: DecoderPath,
}

impl Search {
    /// Starts the search. Returns it with the first query.
    pub(in crate::reconcile) fn new(setup: &Setup) -> (Self, Vec<u8>) {
        let layout = Layout::new(setup);
        let mut real = Bits::zeros(layout.key_bits);
        real.invert();
        let real = layout.shuffle(&real);
        let frames = real.chunks(layout.columns).map(Frame::new).collect();
        // A short block has one frame, which must not settle on a code for too low a rate.
        let estimator =
            RateEstimator::new(setup, if setup.key_bits < 1 << 16 { 0.2 } else { 0.02 });
        let mut search = Self {
            layout,
            frames,
            estimator,
            least_rate: 0.0,
            open: Query::new(),
            rounds: 0,
            cache: DecoderCache::default(),
            path: DecoderPath::fastest(),
        };
        search.plan();
        let query = query::encode(&search.open);
        (search, query)
    }

    pub(in crate::reconcile) fn answer_bits(&self) -> usize {
        self.open.iter().map(|(_, request)| request.answer_bits(&self.layout)).sum()
    }

    /// Takes the open query's answer for the error pattern. Returns the next query, if there is
    /// one.
    pub(in crate::reconcile) fn absorb(
        &mut self,
        answer: &Bits,
    ) -> Result<Option<Vec<u8>>, ReconcileError> {
        let mut start = 0;
        for (frame, request) in std::mem::take(&mut self.open) {
            let end = start + request.answer_bits(&self.layout);
            let part = SecretBits::from(answer.slice(start..end));
            self.frames[frame].absorb(
                &request,
                part.expose(),
                &self.layout,
                &mut self.estimator,
            )?;
            start = end;
        }
        self.rounds += 1;
        self.plan();
        Ok((!self.open.is_empty()).then(|| query::encode(&self.open)))
    }

    pub(in crate::reconcile) fn reopen(&mut self) -> Vec<u8> {
        self.open = (0..self.frames.len()).map(|frame| (frame, Request::Digest)).collect();
        query::encode(&self.open)
    }

    pub(in crate::reconcile) fn errors(&self) -> SecretBits {
        let mut words = Vec::with_capacity(self.layout.frames * self.layout.columns);
        self.frames.iter().for_each(|frame| words.extend_from_slice(frame.errors()));
        self.layout.unshuffle(words)
    }

    /// Decodes what can be decoded, and collects what the other frames need.
    fn plan(&mut self) {
        let estimate = self.estimator.estimate();
        self.least_rate = estimate.least_rate;
        let pilot = &self.frames[0];
        let enough = if pilot.has_code() { VAGUE_SPREAD } else { SETTLED_SPREAD };
        let settled = pilot.is_solved() || (self.rounds > 0 && estimate.spread < enough);
        let must_disclose = self.rounds >= LAST_DECODING_ROUND || !self.layout.is_coded();
        let frames = self.frames.iter_mut().enumerate().filter(|(_, frame)| !frame.is_solved());
        let mut frames: Vec<_> = frames.collect();
        let round = Round::new(&self.layout, estimate, self.path, &self.cache);
        let advance = |(index, frame): (usize, &mut Frame)| {
            let request = match must_disclose {
                true => Some(Request::Whole),
                false => frame.advance(&round, index == 0, index < KEPT_DECODERS),
            };
            Some((index, request?))
        };
        if !(settled || must_disclose) {
            self.open.extend(frames.drain(..1).filter_map(advance));
        }
        // A pilot that has just been solved has settled the rate too.
        if self.open.is_empty() {
            self.open = cores::map(frames, advance).into_iter().flatten().collect();
        }
        if self.open.is_empty() {
            self.cache = DecoderCache::default();
        }
    }
}
