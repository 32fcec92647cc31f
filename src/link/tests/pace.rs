//! What `auto` picks.

use super::super::connection::Throughput;
use super::pair::answered;
use super::*;
use crate::source::distilled::pace::{Conditions, Method, Supply};
use qdistill_core::reconcile::LatencyLevel::{Balanced, FewestRoundTrips, LeastLeak};
use qdistill_core::reconcile::Reconciler::{Cascade, Ldpc};

fn conditions(bits: usize, round_trip_seconds: f64, supply: Supply) -> Conditions {
    Conditions {
        bits,
        has_events: false,
        line: Throughput { bytes_a_second: 1e8, is_full: false },
        error_rate: 0.02,
        clean_share: None,
        b_step: false,
        round_trip_seconds,
        cores: 2,
        max_flight_bytes: 1 << 30,
        supply,
    }
}

#[test]
fn more_is_leaked_only_where_round_trips_cost_key() {
    let cases = [
        (1_000_000, 0.0, Supply::Steady(1e5), Cascade, LeastLeak),
        (1_000_000, 0.02, Supply::Steady(1e5), Cascade, LeastLeak),
        (1_000_000, 0.0, Supply::OneAtATime(5e5), Cascade, LeastLeak),
        (1_000_000, 0.02, Supply::OneAtATime(1e5), Ldpc, LeastLeak),
        (1_000_000, 0.0, Supply::Backlog, Cascade, FewestRoundTrips),
        (32_000_000, 0.02, Supply::Backlog, Cascade, Balanced),
        (1_000_000, 0.2, Supply::Steady(3e7), Ldpc, LeastLeak),
        (32_000_000, 0.0, Supply::Backlog, Cascade, LeastLeak),
        (32_000_000, 0.1, Supply::Backlog, Ldpc, LeastLeak),
    ];
    for (bits, seconds, supply, reconciler, latency_level) in cases {
        let best = conditions(bits, seconds, supply).best();
        assert_eq!(best, Method { reconciler, latency_level }, "{bits} bits across {seconds} s");
    }
}

#[test]
fn the_refund_and_advantage_distillation_tip_the_choice_to_cascade() {
    let at = |seconds, clean_share, b_step| {
        let conditions = conditions(32_000_000, seconds, Supply::OneAtATime(1e9));
        Conditions { error_rate: 0.09, clean_share, b_step, ..conditions }.best().reconciler
    };
    let last_for_cascade = |clean_share| {
        let mut trips = (1..2000).map(|step| f64::from(step) * 1e-4);
        trips.rfind(|&seconds| at(seconds, clean_share, false) == Cascade).unwrap_or(0.0)
    };
    assert!(last_for_cascade(Some(1.0)) > last_for_cascade(None));
    assert_eq!([false, true].map(|b_step| at(1.0, Some(1.0), b_step)), [Ldpc, Cascade]);
}

#[test]
fn the_window_grows_with_the_round_trip_within_its_bounds() {
    let window = |bits, seconds| conditions(bits, seconds, Supply::Backlog).window(Ldpc.into());
    assert!((4..10).contains(&window(1_000_000, 0.0)));
    assert!((20..100).contains(&window(1_000_000, 0.02)));
    // The last two are bounded by memory: 8 bytes a bit for the first.
    assert_eq!([window(1000, 10.0), window(1_000_000, 1.0), window(1 << 29, 1.0)], [256, 134, 1]);
}

/// Bob's most blocks in flight, while ten of 4,000 bits pass. Each is forecast to take 32,000
/// bytes.
fn most_in_flight(limits: [u64; 2], alice_ignores_them: bool) -> u32 {
    let mut pair = Pair::with(1, 16, |policy| {
        policy.distilled().reconciler = Some(Ldpc);
        policy.distilled().cores = 8;
        policy.distilled().max_flight_bytes = limits[policy.common.role.index()];
    });
    if alice_ignores_them {
        pair.side(Alice).link.as_mut().unwrap().cx.peer.terms.max_flight_bytes = u64::MAX;
    }
    for number in 1..=10 {
        drop(pair.submit_both(number, 4000, false));
    }
    assert!(pair.deliver(Alice, usize::MAX) && pair.deliver(Bob, usize::MAX));
    let most = pair.status(Bob).blocks_in_flight;
    for _ in 0..5 {
        pair.settle();
        pair.pass_time(1000);
    }
    assert_eq!(pair.status(Alice).blocks_ok, 10);
    most
}

#[test]
fn the_lower_memory_limit_holds_and_bob_enforces_his_own() {
    let low = 100_000;
    let high = 1 << 30;
    let honest = [[high, high], [low, high], [high, low], [1, 1]];
    assert_eq!(honest.map(|limits| most_in_flight(limits, false)), [10, 3, 3, 1]);
    assert_eq!(most_in_flight([high, low], true), 3);
}

#[test]
fn the_link_measures_its_round_trip_and_both_reports_name_the_choice() {
    for (delay_ms, expected) in [(0, "cascade"), (400, "ldpc")] {
        let mut pair = Pair::with(1, 16, |policy| {
            policy.distilled().reconciler = None;
            policy.distilled().block_bits = 1_000_000;
        });
        pair.cut();
        pair.connect();
        Role::BOTH.into_iter().for_each(|role| assert!(pair.deliver(role, 1)));
        pair.now.steady_ms += delay_ms;
        pair.settle();
        let answers = pair.submit_both(1, 200_000, true);
        pair.settle();
        assert!(
            answers
                .into_iter()
                .all(|answer| answered(answer).unwrap().unwrap().reconciler == expected)
        );
    }
}

#[test]
fn auto_on_one_side_only_is_a_difference() {
    let mut pair = Pair::with(1, 16, |policy| {
        policy.distilled().reconciler = Some(Ldpc).filter(|_| policy.common.role == Alice)
    });
    assert!(
        pair.status(Bob).problem().contains("reconciler is \"auto\" here and \"ldpc\" on the peer")
    );
}
