//! Whole blocks through the interface that the protocol uses.

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;

/// A verification tag and the verdicts.
const OVERHEAD_BITS: usize = 60;

/// Both sides of a block, and every query so far.
struct Pair {
    setup: Setup,
    alice_key: Bits,
    bob_key: Bits,
    errors: Bits,
    alice: Discloser,
    bob: Corrector,
    queries: Vec<Vec<u8>>,
}

impl Pair {
    /// A block whose bit `i` is wrong with chance `rate(i)`, after a test of `test.0` bits with
    /// error rate `test.1`.
    fn new(key_bits: usize, rate: impl Fn(usize) -> f64, test: (usize, f64), seed: u64) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let alice_key = Bits::random(key_bits, &mut rng);
        let mut seed = [0; 32];
        rng.fill_bytes(&mut seed);
        let mut happens = |chance: f64| f64::from(rng.next_u32()) < chance * 2f64.powi(32);
        let errors: Bits = (0..key_bits).map(|place| happens(rate(place))).collect();
        let test_errors = (0..test.0).filter(|_| happens(test.1)).count();
        Self::with(Setup { key_bits, test_bits: test.0, test_errors, seed }, alice_key, errors)
    }

    fn with(setup: Setup, alice_key: Bits, errors: Bits) -> Self {
        let mut bob_key = alice_key.clone();
        bob_key.xor_assign(&errors);
        let alice = Discloser::new(Reconciler::Ldpc, &setup);
        let (bob, query) = Corrector::new(Reconciler::Ldpc, &setup);
        Self { setup, alice_key, bob_key, errors, alice, bob, queries: vec![query] }
    }

    /// Answers queries, from the last one on, until Bob has no more.
    fn exchange(&mut self) {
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

    fn is_right(&self) -> bool {
        *self.bob.errors().expose() == self.errors
    }

    fn reopen(&mut self) {
        self.queries.push(self.bob.reopen().unwrap());
        self.exchange();
    }

    /// Reconciles as the protocol does. One reopening must be enough.
    fn finish(mut self) -> Self {
        self.exchange();
        if !self.is_right() {
            self.reopen();
            assert!(self.is_right(), "{:?} was not mended", self.setup);
        }
        self
    }

    /// Every answer that the queries so far get from `key`.
    fn replay(&self, key: &Bits) -> Bits {
        let mut alice = Discloser::new(Reconciler::Ldpc, &self.setup);
        let answers: Vec<_> = self.queries.iter().map(|q| alice.answer(q, key).unwrap()).collect();
        Bits::concat(answers.iter())
    }

    /// Errors that change no answer so far, found by Gaussian elimination.
    fn blind_spot(&self) -> Bits {
        let mut basis: Vec<(usize, Bits, Bits)> = Vec::new();
        for place in 0.. {
            let mut errors = Bits::zeros(self.setup.key_bits);
            errors.flip(place);
            let mut answers = self.replay(&errors);
            for (pivot, other_answers, other_errors) in &basis {
                if answers.get(*pivot) {
                    answers.xor_assign(other_answers);
                    errors.xor_assign(other_errors);
                }
            }
            let Some(pivot) = answers.ones().next() else { return errors };
            basis.push((pivot, answers, errors));
        }
        unreachable!()
    }

    fn efficiency(&self) -> f64 {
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

#[test]
fn a_million_bits_reach_the_stated_efficiency_in_16_round_trips() {
    let low_rates = [(0.005, 1.17), (0.01, 1.13), (0.015, 1.115)];
    let others = [0.02, 0.03, 0.05, 0.08, 0.1].map(|rate| (rate, 1.1));
    for (seed, (rate, bound)) in (0..).zip(low_rates.into_iter().chain(others)) {
        let pair = Pair::new(1_000_000, |_| rate, (50_000, rate), seed).finish();
        assert!(pair.efficiency() <= bound, "{} at {rate}", pair.efficiency());
        assert!(pair.queries.len() <= 16, "{} round trips at {rate}", pair.queries.len());
    }
}

#[test]
fn short_blocks_reach_the_stated_efficiency() {
    for (rate, bound) in [(0.01, 1.29), (0.03, 1.15), (0.08, 1.1)] {
        let block = |seed| Pair::new(20_000, |_| rate, (3000, rate), seed).finish().efficiency();
        let mean = (0..30).map(block).sum::<f64>() / 30.0;
        assert!(mean <= bound, "{mean} at {rate}");
    }
}

#[test]
fn a_misleading_test_costs_little() {
    let tests = [(50_000, 0.09), (50_000, 0.01), (50_000, 0.0), (100, 0.03), (0, 0.0)];
    for (seed, test) in (0..).zip(tests) {
        let pair = Pair::new(1_000_000, |_| 0.03, test, seed).finish();
        assert!(pair.efficiency() <= 1.12, "{} after {test:?}", pair.efficiency());
        assert!(pair.queries.len() <= 18, "{} round trips after {test:?}", pair.queries.len());
    }
}

#[test]
fn bursts_drift_and_periodic_errors_cost_no_more_than_even_ones() {
    let shapes: [fn(usize) -> f64; 4] = [
        |place| if place < 36_000 { 0.5 } else { 0.0 },
        |place| if place % 5000 < 150 { 1.0 } else { 0.0 },
        |place| place as f64 * 1e-7,
        |place| if place % 64 < 2 { 0.96 } else { 0.0 },
    ];
    for (seed, shape) in (0..).zip(shapes) {
        let pair = Pair::new(600_000, shape, (30_000, 0.03), seed).finish();
        assert!(pair.efficiency() <= 1.105, "{} for shape {seed}", pair.efficiency());
    }
}

#[test]
fn a_block_of_more_frames_than_decoders_is_reconciled() {
    let pair = Pair::new(4_000_001, |_| 0.03, (50_000, 0.03), 1).finish();
    assert!(pair.efficiency() <= 1.1, "{}", pair.efficiency());
}

#[test]
fn a_block_without_errors_leaks_little() {
    let pair = Pair::new(1_000_000, |_| 0.0, (50_000, 0.0), 1).finish();
    assert!(pair.alice.leak_bits() < 4500 && pair.queries.len() <= 3);
}

#[test]
fn queries_depend_on_the_errors_alone_and_answers_are_linear() {
    let mut first = Pair::new(20_000, |_| 0.03, (3000, 0.01), 1);
    let other_key = Bits::random(20_000, &mut ChaCha8Rng::seed_from_u64(2));
    let mut second = Pair::with(first.setup.clone(), other_key, first.errors.clone());
    for pair in [&mut first, &mut second] {
        pair.exchange();
        pair.reopen();
    }
    assert_eq!(first.queries, second.queries);

    let mut sum = first.alice_key.clone();
    sum.xor_assign(&second.alice_key);
    let mut answers = first.replay(&first.alice_key);
    answers.xor_assign(&first.replay(&second.alice_key));
    assert_eq!(answers, first.replay(&sum));
    assert_eq!(answers.len(), first.alice.leak_bits());
}

#[test]
fn frames_that_converge_wrongly_by_chance_are_mended() {
    let mut mended = 0;
    for seed in 0..1500 {
        let mut pair = Pair::new(15_000, |_| 0.001, (3000, 0.001), seed);
        pair.exchange();
        if !pair.is_right() {
            pair.reopen();
            assert!(pair.is_right(), "seed {seed}");
            mended += 1;
        }
    }
    assert!(mended > 0, "no block needed mending, so nothing was tested");
}

#[test]
fn each_reopening_finds_errors_that_all_earlier_answers_missed() {
    for earlier in 0..MAX_REOPENINGS {
        let mut clean = Pair::new(270_000, |_| 0.0, (50_000, 0.0), 1);
        clean.exchange();
        (0..earlier).for_each(|_| clean.reopen());
        let mut pair = Pair::with(clean.setup.clone(), clean.alice_key.clone(), clean.blind_spot());
        pair.exchange();
        (0..earlier).for_each(|_| pair.reopen());
        assert!(!pair.is_right());

        pair.reopen();
        assert!(pair.is_right());
        assert!(pair.alice.leak_bits() < 15_000, "{} bits leaked", pair.alice.leak_bits());
        (earlier + 1..MAX_REOPENINGS).for_each(|_| pair.reopen());
        assert!(matches!(pair.bob.reopen(), Err(ReconcileError::GaveUp)));
    }
}

#[test]
fn altered_queries_are_refused_or_answered_within_the_limit() {
    let pair = Pair::new(5000, |_| 0.05, (500, 0.05), 1).finish();
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    let mut below = |bound: usize| rng.next_u32() as usize % bound;
    let (mut answered, mut refused) = (0, 0);
    for _ in 0..200 {
        let mut alice = Discloser::new(Reconciler::Ldpc, &pair.setup);
        for _ in 0..50 {
            let mut query = pair.queries[below(pair.queries.len())].clone();
            let place = below(query.len());
            match below(3) {
                0 => query[place] = below(256) as u8,
                1 => query.truncate(place),
                _ => query.insert(place, below(4) as u8),
            }
            let before = alice.leak_bits();
            if alice.answer(&query, &pair.alice_key).is_ok() {
                answered += 1;
            } else {
                assert_eq!(alice.leak_bits(), before);
                refused += 1;
            }
        }
        assert!(alice.leak_bits() <= 2 * 5056 + 96);
    }
    assert!(answered > 100 && refused > 100);
}

#[test]
fn alice_enforces_the_round_limit() {
    let mut pair = Pair::new(5000, |_| 0.0, (0, 0.0), 1);
    let first_bit = [0, 1, 1, 0];
    for _ in 0..MAX_ROUND_TRIPS {
        assert_eq!(pair.alice.answer(&first_bit, &pair.alice_key).unwrap().len(), 1);
    }
    assert!(matches!(pair.alice.answer(&first_bit, &pair.alice_key), Err(ReconcileError::GaveUp)));
}

#[test]
fn random_answers_end_within_the_limits_and_cannot_pass_a_reopening() {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    for (seed, key_bits) in (0..).zip([1, 600, 5000, 270_000]) {
        let Pair { mut bob, bob_key, .. } = Pair::new(key_bits, |_| 0.0, (1000, 0.02), seed);
        let mut answer_at_random = |bob: &mut Corrector| -> Result<(), ReconcileError> {
            while bob.absorb(&Bits::random(bob.answer_bits(), &mut rng), &bob_key)?.is_some() {}
            Ok(())
        };
        answer_at_random(&mut bob).unwrap();
        assert_eq!(bob.errors().len(), key_bits);
        bob.reopen().unwrap();
        assert!(matches!(answer_at_random(&mut bob), Err(ReconcileError::Malformed(_))));
    }
}

#[test]
fn answers_of_the_wrong_length_or_at_the_wrong_time_are_refused() {
    let mut pair = Pair::new(5000, |_| 0.02, (500, 0.02), 1);
    let length = pair.bob.answer_bits();
    for wrong in [0, length - 1, length + 1] {
        assert!(pair.bob.absorb(&Bits::zeros(wrong), &pair.bob_key).is_err());
    }
    assert!(pair.bob.reopen().is_err());
    let mut pair = pair.finish();
    assert!(pair.bob.absorb(&Bits::zeros(0), &pair.bob_key).is_err());
}

#[test]
fn names_round_trip_and_both_sides_can_move_between_threads() {
    fn is_send<T: Send>() {}
    is_send::<(Discloser, Corrector)>();
    for reconciler in Reconciler::ALL {
        assert_eq!(reconciler.name().parse::<Reconciler>().unwrap(), reconciler);
    }
    assert!("turbo".parse::<Reconciler>().unwrap_err().to_string().contains("ldpc"));
}
