//! The figures that Cascade must reach, and what it does with false answers.

use super::*;

#[test]
fn a_million_bits_reach_the_stated_efficiency() {
    let middle = [0.01, 0.015, 0.02, 0.025, 0.03, 0.035, 0.04, 0.05].map(|rate| (rate, 1.05));
    for (seed, (rate, bound)) in (0..).zip([(0.005, 1.07), (0.08, 1.07)].into_iter().chain(middle))
    {
        let pair = Pair::new(Cascade, 1_000_000, |_| rate, (30_000, rate), seed).finish();
        assert!(pair.efficiency() <= bound, "{} at {rate}", pair.efficiency());
        assert!(pair.queries.len() <= 320, "{} round trips at {rate}", pair.queries.len());
        let bytes: usize = pair.queries.iter().map(Vec::len).sum();
        assert!(bytes < pair.leak * 6 / 10, "{bytes} bytes ask for {} bits", pair.leak);
    }
}

#[test]
fn first_blocks_that_were_too_long_cost_round_trips_but_little_leak() {
    let block = |seed| Pair::new(Cascade, 1_000_000, |_| 0.0047, (30_000, 0.0036), seed).finish();
    let pairs: Vec<_> = (0..12).map(block).collect();
    assert!(pairs.iter().any(|pair| pair.queries.len() > 320), "no search got stuck");
    pairs.iter().for_each(|pair| assert!(pair.efficiency() < 1.055, "{}", pair.efficiency()));
}

#[test]
fn each_haste_about_halves_the_round_trips_for_the_leak_that_is_forecast() {
    for (seed, rate) in (0..).zip([0.01, 0.02, 0.03, 0.05]) {
        let [patient, brisk, hurried] = LatencyLevel::ALL.map(|latency_level| {
            let pair = Pair::new(Cascade, 1_000_000, |_| rate, (30_000, rate), seed);
            let pair = pair.hurried(latency_level).finish();
            let forecast = Cascade.forecast(1_000_000, rate, latency_level);
            let efficiency = pair.efficiency();
            assert!(
                (efficiency - forecast.efficiency).abs() < 0.015,
                "{efficiency} at {rate}, {latency_level:?}"
            );
            pair.queries.len()
        });
        assert!(
            10 * brisk < 7 * patient && 10 * hurried < 7 * brisk,
            "{patient}, {brisk}, {hurried}"
        );
    }
}

#[test]
fn haste_loses_no_block_however_short_or_noisy() {
    for latency_level in [LatencyLevel::Balanced, LatencyLevel::FewestRoundTrips] {
        for (seed, key_bits) in (0..).zip([1, 65, 577, 4097, 20_001]) {
            for rate in [0.0, 0.002, 0.12, 0.3, 0.5] {
                for test in [(0, 0.0), (500, 0.0), (500, rate)] {
                    let pair = Pair::new(Cascade, key_bits, |_| rate, test, seed);
                    assert!(pair.hurried(latency_level).finish().leak <= 2 * key_bits + 4096);
                }
            }
        }
    }
}

#[test]
fn a_long_block_takes_no_more_round_trips() {
    let pair = Pair::new(Cascade, 12_000_001, |_| 0.02, (50_000, 0.02), 1).finish();
    assert!(pair.efficiency() <= 1.045, "{}", pair.efficiency());
    assert!(pair.queries.len() <= 210, "{} round trips", pair.queries.len());
}

#[test]
fn the_leak_is_the_rank_of_what_is_disclosed_or_a_little_more() {
    for (key_bits, rate) in [(8000, 0.03), (6000, 0.08)] {
        let pair = Pair::new(Cascade, key_bits, |_| rate, (1000, rate), 1).finish();
        let rank = pair.eliminate().filter(Option::is_none).count();
        assert!((pair.leak * 98 / 100..=pair.leak).contains(&rank), "{rank} of {}", pair.leak);
    }
}

#[test]
fn false_answers_end_in_a_pattern_or_an_error_within_the_limits() {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    let mut refused = 0;
    for seed in 0..300 {
        let key_bits = [1, 600, 5000, 9000, 70_000][seed as usize % 5];
        let mut pair = Pair::new(Cascade, key_bits, |_| 0.03, (1000, 0.03), seed);
        let mut query = pair.queries.pop();
        while let Some(asked) = query {
            // Whatever Bob was told, he asks only what Alice accepts.
            let mut answer = pair.alice.answer(&asked, &pair.alice_key).unwrap();
            if seed % 3 == 0 {
                answer = Bits::random(answer.len(), &mut rng);
            } else if rng.next_u32() % 30 == 0 {
                answer.flip(rng.next_u32() as usize % answer.len());
            }
            query = pair
                .bob
                .absorb(&answer, &pair.bob_key)
                .inspect_err(|_| refused += 1)
                .unwrap_or(None);
        }
        assert_eq!(pair.bob.errors().len(), key_bits);
    }
    assert!(refused > 200, "only {refused} were refused");
}
