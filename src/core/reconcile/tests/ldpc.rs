//! The figures that LDPC must reach.

use super::*;

#[test]
fn a_million_bits_reach_the_stated_efficiency_in_16_round_trips() {
    let low_rates = [(0.005, 1.17), (0.01, 1.13), (0.015, 1.115)];
    let others = [0.02, 0.03, 0.05, 0.08, 0.1].map(|rate| (rate, 1.1));
    for (seed, (rate, bound)) in (0..).zip(low_rates.into_iter().chain(others)) {
        let pair = Pair::new(Ldpc, 1_000_000, |_| rate, (50_000, rate), seed).finish();
        assert!(pair.efficiency() <= bound, "{} at {rate}", pair.efficiency());
        assert!(pair.queries.len() <= 16, "{} round trips at {rate}", pair.queries.len());
    }
}

#[test]
fn short_blocks_reach_the_stated_efficiency() {
    for (rate, bound) in [(0.01, 1.29), (0.03, 1.15), (0.08, 1.1)] {
        let block =
            |seed| Pair::new(Ldpc, 20_000, |_| rate, (3000, rate), seed).finish().efficiency();
        let mean = (0..30).map(block).sum::<f64>() / 30.0;
        assert!(mean <= bound, "{mean} at {rate}");
    }
}

#[test]
fn a_block_of_more_frames_than_decoders_is_reconciled() {
    let pair = Pair::new(Ldpc, 4_000_001, |_| 0.03, (50_000, 0.03), 1).finish();
    assert!(pair.efficiency() <= 1.1, "{}", pair.efficiency());
}

#[test]
fn frames_that_converge_wrongly_by_chance_are_mended() {
    let mut mended = 0;
    for seed in 0..20_000 {
        let mut pair = Pair::new(Ldpc, 4000, |_| 0.004, (3000, 0.004), seed);
        pair.exchange();
        if !pair.is_right() {
            pair.reopen();
            assert!(pair.is_right(), "seed {seed}");
            mended += 1;
        }
        if mended == 2 {
            return;
        }
    }
    panic!("only {mended} blocks needed mending, so too little was tested");
}

#[test]
fn random_answers_end_within_the_limits_and_cannot_pass_a_reopening() {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    for (seed, key_bits) in (0..).zip([1, 600, 5000, 270_000]) {
        let Pair { mut bob, bob_key, .. } = Pair::new(Ldpc, key_bits, |_| 0.0, (1000, 0.02), seed);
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
fn a_key_basis_with_40_times_the_errors_of_the_test_costs_little() {
    let block = |seed| Pair::new(Ldpc, 170_000, |_| 0.08, (25_000, 0.002), seed).finish();
    let efficiencies: Vec<_> = (0..20).map(|seed| block(seed).efficiency()).collect();
    assert!(efficiencies.iter().sum::<f64>() / 20.0 < 1.11, "{efficiencies:?}");
    assert!(efficiencies.iter().all(|&efficiency| efficiency < 1.25), "{efficiencies:?}");
}
