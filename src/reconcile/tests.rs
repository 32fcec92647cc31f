//! Whole blocks through the interface that the protocol uses.

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;

/// A verification tag and the verdicts.
const OVERHEAD_BITS: usize = 60;

/// Both sides of a block, and every query so far.
pub(super) struct Pair {
    pub(super) setup: Setup,
    pub(super) alice_key: Bits,
    pub(super) bob_key: Bits,
    pub(super) errors: Bits,
    pub(super) alice: Discloser,
    pub(super) bob: Corrector,
    pub(super) queries: Vec<Vec<u8>>,
}

impl Pair {
    /// A block whose bit `i` is wrong with chance `rate(i)`, after a test of `test.0` bits with
    /// error rate `test.1`.
    pub(super) fn new(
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
        let errors: Bits = (0..key_bits).map(|place| happens(rate(place))).collect();
        let test_errors = (0..test.0).filter(|_| happens(test.1)).count();
        Self::with(Setup { key_bits, test_bits: test.0, test_errors, seed }, alice_key, errors)
    }

    pub(super) fn with(setup: Setup, alice_key: Bits, errors: Bits) -> Self {
        let mut bob_key = alice_key.clone();
        bob_key.xor_assign(&errors);
        let alice = Discloser::new(Reconciler::Ldpc, &setup);
        let (bob, query) = Corrector::new(Reconciler::Ldpc, &setup);
        Self { setup, alice_key, bob_key, errors, alice, bob, queries: vec![query] }
    }

    /// Answers queries, from the last one on, until Bob has no more.
    pub(super) fn exchange(&mut self) {
        loop {
            let answer = self.alice.answer(self.queries.last().unwrap(), &self.alice_key).unwrap();
            assert_eq!(answer.len(), self.bob.answer_bits());
            match self.bob.absorb(&answer, &self.bob_key).unwrap() {
                Some(query) => self.queries.push(query),
                None => break,
            }
        }
        assert_eq!(self.alice.leak_bits(), self.bob.leak_bits());
        assert_eq!([self.alice.round_trips(), self.bob.round_trips()], [self.queries.len(); 2]);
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

    pub(super) fn efficiency(&self) -> f64 {
        let bits = self.setup.key_bits as f64;
        let rate = self.errors.count_ones() as f64 / bits;
        let entropy = -rate * rate.log2() - (1.0 - rate) * (1.0 - rate).log2();
        (self.alice.leak_bits() + OVERHEAD_BITS) as f64 / (bits * entropy)
    }
}

#[test]
fn tiny_and_awkward_lengths_are_reconciled_at_any_error_rate() {
    let lengths = [1, 2, 63, 64, 65, 511, 512, 513, 577, 1000, 4031, 4097, 20_001, 131_073];
    for (seed, key_bits) in (0..).zip(lengths) {
        for rate in [0.0, 1e-4, 0.002, 0.03, 0.12, 0.3, 0.5, 1.0] {
            for test in [(0, 0.0), (500, 0.0), (500, rate)] {
                let pair = Pair::new(key_bits, |_| rate, test, seed).finish();
                assert!(pair.alice.leak_bits() <= 2 * key_bits + 512, "{:?}", pair.setup);
            }
        }
    }
}
