//! Both sides of a simulated block.

use super::*;

/// A verification tag and the verdicts.
const OVERHEAD_BITS: usize = 55;

/// Both sides of a block, and every query so far.
pub(super) struct Pair {
    pub(super) setup: Setup,
    pub(super) alice_key: Bits,
    pub(super) bob_key: Bits,
    pub(super) errors: Bits,
    pub(super) alice: Discloser,
    pub(super) bob: Corrector,
    pub(super) queries: Vec<Vec<u8>>,
    pub(super) leak: usize,
    reconciler: Reconciler,
    /// Alice before any query.
    fresh: Discloser,
}

impl Pair {
    /// A block whose bit `i` is wrong with chance `rate(i)`, after a test of `test.0` bits with
    /// error rate `test.1`.
    pub(super) fn new(
        reconciler: Reconciler,
        key_bits: usize,
        rate: impl Fn(usize) -> f64,
        test: (usize, f64),
        seed: u64,
    ) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let alice_key = Bits::random(key_bits, &mut rng);
        let mut seed = [0; 32];
        rng.fill_bytes(&mut seed);
        let mut happens = |chance: f64| f64::from(rng.next_u32()) < chance * 2f64.powi(32);
        let errors: Bits = (0..key_bits).map(|position| happens(rate(position))).collect();
        let test_errors = (0..test.0).filter(|_| happens(test.1)).count();
        Self::with(
            reconciler,
            Setup {
                key_bits,
                test_bits: test.0,
                test_errors,
                seed,
                latency_level: LatencyLevel::LeastLeak,
            },
            alice_key,
            errors,
        )
    }

    pub(super) fn with(
        reconciler: Reconciler,
        setup: Setup,
        alice_key: Bits,
        errors: Bits,
    ) -> Self {
        let mut bob_key = alice_key.clone();
        bob_key.xor_assign(&errors);
        let alice = Discloser::new(reconciler, &setup);
        let (bob, query) = Corrector::new(reconciler, &setup);
        Self {
            reconciler,
            fresh: alice.clone(),
            setup,
            alice_key,
            bob_key,
            errors,
            alice,
            bob,
            queries: vec![query],
            leak: 0,
        }
    }

    /// The same block, begun afresh.
    pub(super) fn hurried(self, latency_level: LatencyLevel) -> Self {
        Self::with(
            self.reconciler,
            Setup { latency_level, ..self.setup },
            self.alice_key,
            self.errors,
        )
    }

    /// Answers queries, from the last one on, until Bob has no more.
    pub(super) fn exchange(&mut self) {
        loop {
            let answer = self.alice.answer(self.queries.last().unwrap(), &self.alice_key).unwrap();
            assert_eq!(answer.len(), self.bob.answer_bits());
            self.leak += answer.len();
            match self.bob.absorb(&answer, &self.bob_key).unwrap() {
                Some(query) => self.queries.push(query),
                None => break,
            }
        }
    }

    pub(super) fn is_right(&self) -> bool {
        *self.bob.errors().expose() == self.errors
    }

    pub(super) fn reopen(&mut self) {
        self.queries.push(self.bob.reopen().unwrap());
        self.exchange();
    }

    /// Reconciles as the protocol does. One reopening must be enough.
    pub(super) fn finish(mut self) -> Self {
        self.exchange();
        if !self.is_right() {
            self.reopen();
            assert!(self.is_right(), "{:?} was not mended", self.setup);
        }
        self
    }

    /// Every answer that the queries so far get from `key`.
    pub(super) fn replay(&self, key: &Bits) -> Bits {
        let mut alice = self.fresh.clone();
        let answers: Vec<_> = self.queries.iter().map(|q| alice.answer(q, key).unwrap()).collect();
        Bits::concat(answers.iter())
    }

    /// Gaussian elimination on the answers to single errors. For each place in turn, it gives
    /// errors that end there and change no answer so far, or `None` if the place adds to the rank.
    pub(super) fn eliminate(&self) -> impl Iterator<Item = Option<Bits>> {
        let mut basis: Vec<(usize, Bits, Bits)> = Vec::new();
        (0..self.setup.key_bits).map(move |position| {
            let mut errors = Bits::zeros(self.setup.key_bits);
            errors.flip(position);
            let mut answers = self.replay(&errors);
            for (pivot, other_answers, other_errors) in &basis {
                if answers.get(*pivot) {
                    answers.xor_assign(other_answers);
                    errors.xor_assign(other_errors);
                }
            }
            let Some(pivot) = answers.ones().next() else { return Some(errors) };
            basis.push((pivot, answers, errors));
            None
        })
    }

    pub(super) fn efficiency(&self) -> f64 {
        let bits = self.setup.key_bits as f64;
        let rate = self.errors.count_ones() as f64 / bits;
        let entropy = -rate * rate.log2() - (1.0 - rate) * (1.0 - rate).log2();
        (self.leak + OVERHEAD_BITS) as f64 / (bits * entropy)
    }
}
