//! Bob's search for the error pattern of a block. It never sees a key, only parities of errors.

use super::frame::{Frame, Round};
use super::order::Orders;
use super::pass::Answer;
use super::query::Writer;
use super::schedule::Schedule;
use crate::bits::{Bits, SecretBits};
use crate::cores;
use crate::reconcile::estimate::RateEstimator;
use crate::reconcile::{ReconcileError, Setup};

/// The work that this many bits of an answer bring is worth a thread.
const THREAD_BITS: usize = 1 << 12;

pub(in crate::reconcile) struct Search {
    orders: Box<Orders>,
    frames: Vec<Frame>,
    /// The estimator of the error rate. It is kept until the first pass's block size is fixed.
    estimator: Option<RateEstimator>,
    pub(in crate::reconcile) least_rate: f64,
    schedule: Schedule,
    /// The number of searches in the latest query.
    searches: usize,
    answer_bits: usize,
    leak: usize,
}

impl Search {
    /// Starts the search. Returns it with the first query.
    pub(in crate::reconcile) fn new(setup: &Setup) -> (Self, Vec<u8>) {
        let orders = Box::new(Orders::new(setup));
        // The guess is low. Blocks that prove too long are halved and no parity is wasted, whereas
        // short ones cannot grow.
        let mut estimator = RateEstimator::new(setup, 0.004);
        let mut search = Self {
            frames: (0..orders.layout.frames).map(|_| Frame::new(orders.layout.columns)).collect(),
            orders,
            schedule: Schedule::new(estimator.estimate().rate, setup.latency_level),
            estimator: Some(estimator),
            least_rate: 0.0,
            searches: 0,
            answer_bits: 0,
            leak: 0,
        };
        let query = search.exchange(&Bits::default()).expect("a first pass breaks no limit");
        (search, query)
    }

    pub(in crate::reconcile) fn answer_bits(&self) -> usize {
        self.answer_bits
    }

    /// Takes the open query's answer for the error pattern. Returns the next query, if there is
    /// one.
    pub(in crate::reconcile) fn absorb(
        &mut self,
        answer: &Bits,
    ) -> Result<Option<Vec<u8>>, ReconcileError> {
        self.leak += answer.len();
        self.weigh(answer);
        let query = self.exchange(answer)?;
        Ok((!query.is_empty()).then_some(query))
    }

    pub(in crate::reconcile) fn reopen(&mut self) -> Vec<u8> {
        let mut query = Writer::default();
        for (index, frame) in self.frames.iter_mut().enumerate() {
            query.frame = index;
            frame.ask_digest(&mut query);
        }
        self.answer_bits = self.frames.iter().map(Frame::answer_bits).sum();
        query.bytes
    }

    pub(in crate::reconcile) fn errors(&self) -> SecretBits {
        let frames: Vec<_> = self.frames.iter().map(Frame::errors).collect();
        self.orders.layout.unshuffle(frames.concat())
    }

    /// Updates the estimate of the error rate from the first pass's parities.
    ///
    /// That pass opens with blocks that are too long, and halves them all until their parities show
    /// that they suit the key's own error rate. This costs no extra parity.
    fn weigh(&mut self, answer: &Bits) {
        let Some(mut estimator) = self.estimator.take() else { return };
        let count = self.orders.frames_for_a_thread(answer.len(), 8 * THREAD_BITS);
        let shares = cores::map(cut(&mut self.frames, count, answer), |(_, frames, mut answer)| {
            frames.iter_mut().fold((0, 0), |(odd, all), frame| {
                frame.absorb(&mut answer);
                let own = frame.passes[0].odd_share();
                (odd + own.0, all + own.1)
            })
        });
        let grid = self.frames[0].passes[0].grid;
        shares.into_iter().for_each(|(odd, all)| estimator.observe(1 << grid, all, odd));
        // Parities that look random only bound the rate from below, so the schedule errs towards a
        // higher rate.
        let estimate = estimator.estimate();
        self.least_rate = estimate.least_rate;
        self.schedule = self
            .schedule
            .at_rate(estimate.rate * libm::exp(2.0 * estimate.spread * estimate.spread.min(1.0)));
        let wanted = self.schedule.first_level();
        self.frames.iter_mut().for_each(|frame| frame.wanted_grid = wanted);
        self.estimator = (grid > wanted).then_some(estimator);
    }

    /// Gives each frame the part of `answer` that it still waits for, and returns the next query.
    /// Each frame plans its requests at once, while it is in the cache.
    fn exchange(&mut self, answer: &Bits) -> Result<Vec<u8>, ReconcileError> {
        let orders = &*self.orders;
        let schedule = self.schedule;
        let sprint = self.schedule.sprint(self.searches, self.leak);
        let count = orders.frames_for_a_thread(answer.len(), THREAD_BITS);
        let parts =
            cores::map(cut(&mut self.frames, count, answer), |(first, frames, mut answer)| {
                let mut round =
                    Round { orders, schedule, sprint, query: Writer::default(), searches: 0 };
                for (index, frame) in (first..).zip(frames) {
                    frame.absorb(&mut answer);
                    round.query.frame = index;
                    frame.plan(&mut round)?;
                }
                Ok(round)
            });
        let mut query = Writer::default();
        self.searches = 0;
        for round in parts {
            let round: Round = round?;
            query.append(&round.query);
            self.searches += round.searches;
        }
        self.answer_bits = self.frames.iter().map(Frame::answer_bits).sum();
        Ok(query.bytes)
    }
}

/// Cuts `frames` into parts of `count`. Each part comes with the number of its first frame, and
/// with its part of the answer.
fn cut<'a>(
    frames: &'a mut [Frame],
    count: usize,
    answer: &'a Bits,
) -> impl Iterator<Item = (usize, &'a mut [Frame], Answer<'a>)> {
    frames.chunks_mut(count).enumerate().scan(0, move |start, (part, frames)| {
        let own = Answer(answer, *start);
        *start += frames.iter().map(Frame::answer_bits).sum::<usize>();
        Some((part * count, frames, own))
    })
}
