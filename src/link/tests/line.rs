//! Slow lines, and someone on the line who resets the connection.

use super::pair::answered;
use super::wire::Wire;
use super::*;

fn slow_pair(bits_a_second: f64, adjust: impl Fn(&mut Policy)) -> Pair {
    let mut pair = Pair::with(1, 1024, |policy| {
        policy.distilled().max_queued_bits = 1 << 30;
        policy.common.max_stored_bits = 1 << 30;
        policy.distilled().reconciler = None;
        policy.distilled().block_bits = 200_000;
        adjust(policy);
    });
    pair.cut();
    pair.wire = Some(Wire::new(bits_a_second, 20));
    pair
}

fn is_seal(kind: &Kind) -> bool {
    matches!(kind, Kind::Seal(_))
}

fn is_seed(kind: &Kind) -> bool {
    use prost::Message;
    let Kind::Chunk(chunk) = kind else { return false };
    let step = proto::BlockMessage::decode(&chunk.data[..]).unwrap().step;
    matches!(step, Some(proto::block_message::Step::Amplify(_)))
}

#[test]
fn a_backlog_fills_a_slow_line_loses_nothing_and_lets_key_requests_pass() {
    for (bits_a_second, slowest_draw_ms) in [(1e6, 600), (2e5, 1000)] {
        let mut pair = slow_pair(bits_a_second, |policy| policy.common.peer_timeout_ms = 5000);
        let pads = pair.status(Alice).auth_bits;
        (1..=40).for_each(|number| drop(pair.submit_both(number, 200_000, false)));
        pair.connect();
        let start = pair.now.steady_ms;
        let mut draws = 0;
        while pair.status(Bob).blocks_ok < 40 {
            assert!(pair.now.steady_ms < start + 200_000 && pair.hang_ups == 0);
            let role = Role::BOTH[draws % 2];
            let has_key = pair.status(role).stored_bits > 0;
            let answer =
                has_key.then(|| pair.begin_request(role, &[role.peer().name()], 1, 256, 0));
            pair.run_for(slowest_draw_ms);
            if let Some(answer) = answer {
                pair.collect(role.peer(), &answered(answer).unwrap());
                draws += 1;
            }
        }
        // With no errors, a block takes about 1.2 bits on the line for each of its own.
        let least_ms = 1000.0 * 40.0 * 1.2 * 200_000.0 / bits_a_second;
        assert!(((pair.now.steady_ms - start) as f64) < 1.4 * least_ms && draws > 5);
        pair.run_for(1000);
        let status = pair.status(Alice);
        assert_eq!((status.blocks_aborted, status.auth_bits), (0, pads));
        assert!(
            (0.7..1.5).contains(&(status.line_bits_per_second as f64 / bits_a_second)),
            "{status:?}"
        );
    }
}

#[test]
fn no_deadline_passes_under_a_message_that_takes_many_time_outs() {
    let mut pair = slow_pair(5e4, |policy| policy.common.peer_timeout_ms = 3000);
    pair.connect();
    let [alices, _bobs] = pair.submit_both(1, 1_000_000, true);
    (0..120).for_each(|_| pair.run_for(250));
    assert!(answered(alices).unwrap().unwrap().is_ok());
}

#[test]
fn a_peer_that_says_it_is_computing_is_waited_for_and_a_silent_one_is_not() {
    let mut pair = Pair::new(1);
    let [alices, _bobs] = pair.submit_both(1, 4000, true);
    assert!(pair.settle_until(|pair| pair.is_coming(Bob, is_seed)));
    for _ in 0..300 {
        while pair.deliver(Bob, 1) | pair.deliver(Alice, 1) {}
        pair.pass_time(1000);
    }
    pair.settle();
    assert!(answered(alices).unwrap().unwrap().is_ok());

    (0..9).for_each(|_| pair.pass_time(1000));
    assert_eq!(pair.status(Alice).problem(), "the peer does not answer");
    (0..60).for_each(|_| pair.pass_time(1000));
    assert!(pair.status(Alice).problem().contains("did not answer in time"));
}

#[test]
fn a_reset_before_the_peer_has_the_seed_costs_no_pad_and_is_reported_as_such() {
    let mut pair = Pair::new(1);
    let pads = pair.status(Alice).auth_bits;
    for number in 1..=40 {
        let [alices, _bobs] = pair.submit_both(number, 4000, true);
        assert!(pair.settle_until(|pair| pair.is_coming(Bob, is_seed)));
        pair.cut();
        pair.heal();
        assert_eq!(answered(alices).unwrap().unwrap().reason(), "connection");
        pair.run_for(1000);
        pair.run_for(1000);
        if number > 5 {
            assert_eq!(pair.status(Alice).cause(), "resets");
            assert_eq!(pair.status(Bob).cause(), "resets");
        }
        pair.run_for(6000);
    }
    assert_eq!(pair.status(Bob).auth_bits, pads);
    assert!(pair.distill(41, 4000).is_ok());
}

/// Cuts the line whenever Alice's tags are on it, until `end`. Says for how long she last paused.
fn reset_under_tags(pair: &mut Pair, number: &mut u64, end: u64) -> u64 {
    loop {
        while pair.status(Alice).queued_bits < 40 * 4000 {
            *number += 1;
            drop(pair.submit_both(*number, 4000, false));
        }
        // Bob is kept from reading, so that as many tags as may be are under way.
        assert!(pair.settle_until(|pair| pair.is_coming(Bob, is_seal)));
        while pair.deliver(Alice, 1) | pair.work(Alice) {}
        pair.cut();
        pair.connect();
        let now = pair.now.steady_ms;
        let link = pair.side(Alice).link.as_ref().unwrap();
        let pause = match link.source.resets(&link.cx) {
            Some(problem::Resets::DuringBlocks { pause_ms }) => pause_ms,
            _ => 0,
        };
        if now + pause > end {
            return pause;
        }
        pair.settle_until(|pair| {
            pair.sides.iter().all(|side| side.link.as_ref().unwrap().cx.peer.is_open())
        });
        pair.now.steady_ms += pause;
    }
}

#[test]
fn a_day_of_resets_leaves_the_auth_key_half_full_and_the_link_returns_by_itself() {
    let mut pair = Pair::with(1, 1024, |policy| {
        policy.distilled().cores = 64;
        policy.common.expiry_ms = 1 << 40;
    });
    let full = pair.status(Alice).auth_bits;
    let mut number = 0;
    let pause = reset_under_tags(&mut pair, &mut number, 86_400_000);
    pair.settle();
    let left = pair.side(Bob).link.as_ref().unwrap().cx.store.pads_left(Alice);
    assert!((512..768).contains(&left), "{left} pads are left");
    assert!(pause <= 300_000);
    pair.pass_time(pause);
    pair.settle();
    let status = pair.status(Bob);
    assert!(status.blocks_ok >= 30 && status.auth_bits > full / 2 + 128 * left, "{status:?}");
}

#[test]
fn even_the_smallest_auth_key_outlasts_a_day_of_resets() {
    let mut pair = Pair::with(1, 16, |policy| policy.common.expiry_ms = 1 << 40);
    let pause = reset_under_tags(&mut pair, &mut 0, 86_400_000);
    pair.settle();
    assert!(!pair.status(Alice).stopped);
    pair.pass_time(pause);
    pair.settle();
    assert_eq!(pair.status(Bob).auth_bits, 32 * 128);
}
