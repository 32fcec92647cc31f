//! Links under the `whole` estimate: agreeing on it, gaps, replays and the choice of advantage
//! distillation.

use super::pair::{answered, batch};
use super::*;
use qdistill_core::length::whole::Share;
use qdistill_core::protocol::Report;
use qdistill_sim::SiftedChannel;

fn whole(adjust: impl Fn(&mut Policy)) -> Pair {
    Pair::with(1, 16, |policy| {
        policy.distilled().settings.estimate = Estimate::Whole;
        policy.distilled().reconciler = None;
        adjust(policy);
    })
}

fn distill(pair: &mut Pair, number: u64, bits: &[qdistill_core::bits::Bits; 2]) -> Report {
    let answers = Role::BOTH.map(|role| pair.submit(role, number, &bits[role.index()], true));
    pair.settle();
    let [alices, _] = answers.map(|answer| answered(answer).unwrap().unwrap());
    alices
}

#[test]
fn a_peer_that_names_no_estimate_keeps_the_link_at_sample_and_says_so() {
    for older in Role::BOTH {
        let mut pair = whole(|policy| policy.distilled().advantage_distillation = Some(false));
        assert_eq!(pair.distill(1, 4000).estimate, "whole");
        pair.reconfigure(older, |policy| {
            policy.distilled().settings.estimate = Estimate::Sample;
            policy.distilled().advantage_distillation = None;
        });
        assert_eq!(pair.distill(2, 4000).estimate, "sample");
        let status = pair.status(older.peer());
        assert_eq!((&status.estimate[..], status.blocks_ok, &status.problem), ("sample", 2, &None));
        assert!(
            status.notices[0].contains("until the peer") && pair.status(older).notices.is_empty()
        );
    }
}

#[test]
fn forged_greetings_cannot_take_two_nodes_back_to_sample() {
    let mut pair = whole(|_| {});
    super::greeting::meet_as(&mut pair, |hello| hello.settings.as_mut().unwrap().estimate.clear());
    assert_eq!(pair.status(Alice).estimate, "sample");
    pair.submit_both(1, 4000, false);
    pair.settle();
    assert_eq!((pair.status(Bob).blocks_ok, pair.status(Bob).queued_bits), (0, 4000));
    pair.heal();
    assert_eq!((pair.status(Bob).blocks_ok, &pair.status(Bob).estimate[..]), (1, "whole"));
}

#[test]
fn nothing_that_is_declared_is_assumed_away_for_a_peer() {
    type Change = fn(&mut Policy);
    let changes: [(Change, &str); 4] = [
        (|policy| policy.distilled().settings.devices.bit_bias = 0.01, "bit_bias is"),
        (
            |policy| policy.distilled().settings.devices.share = Share::new(&[0.2]).ok(),
            "x_share is",
        ),
        (|policy| policy.distilled().advantage_distillation = Some(true), "b_step is"),
        (|policy| policy.distilled().insists_on_sample = policy.common.role == Bob, "estimate is"),
    ];
    for (change, difference) in changes {
        let mut pair = whole(|policy| match policy.common.role {
            Alice => change(policy),
            Bob => policy.distilled().settings.estimate = Estimate::Sample,
        });
        pair.reconfigure(Bob, |policy| {
            policy.distilled().insists_on_sample = difference == "estimate is"
        });
        pair.submit_both(1, 4000, false);
        pair.settle();
        for status in Role::BOTH.map(|role| pair.status(role)) {
            assert!(status.problem().contains(difference), "{status:?}");
            assert_eq!((status.blocks_ok, status.queued_bits), (0, 4000));
        }
    }
}

#[test]
fn a_gap_ends_a_block_once_it_has_had_time_to_close_and_every_number_costs_eps() {
    let mut pair = whole(|policy| policy.distilled().block_bits = 12_000);
    let mut submit = |numbers: &[u64], ms| {
        numbers.iter().for_each(|&number| drop(pair.submit_both(number, 4000, false)));
        pair.settle();
        pair.pass_time(ms);
        pair.settle();
        let status = pair.status(Bob);
        (status.blocks_ok, status.queued_bits, (status.eps_total / 1e-2).round())
    };
    assert_eq!(submit(&[1, 3], 1000), (0, 8000, 0.0));
    assert_eq!(submit(&[2], 0), (1, 0, 3.0));
    assert_eq!(submit(&[4, 5, 9], 1000), (1, 12_000, 3.0));
    assert_eq!(submit(&[], 1000), (2, 4000, 5.0));
    assert_eq!(submit(&[10, 11], 0), (3, 0, 11.0));
}

#[test]
fn old_bits_are_refused_after_a_restart_and_changed_devices_hold_batches_back() {
    let mut pair = whole(|_| {});
    assert_eq!(pair.distill(1, 4000).test_bits, 128);
    pair.reconfigure(Alice, |_| {});
    let report = distill(&mut pair, 2, &batch(1, 4000));
    assert!(report.message().contains("repeat those of block 1"), "{report:?}");

    pair.submit_both(3, 2000, false);
    Role::BOTH.into_iter().for_each(|role| {
        pair.reconfigure(role, |policy| policy.distilled().settings.devices.bit_bias = 0.01)
    });
    assert!(pair.status(Alice).problem().contains("other source settings"));
}

#[test]
fn earlier_blocks_decide_on_advantage_distillation_within_what_the_settings_allow() {
    type Change = fn(&mut Policy);
    let cases: [(Change, [&str; 5]); 4] = [
        (|_| {}, ["-", "b-step", "b-step", "b-step", "sifted"]),
        (
            |policy| policy.distilled().advantage_distillation = Some(true),
            ["b-step", "b-step", "b-step", "b-step", "sifted"],
        ),
        (
            |policy| policy.distilled().advantage_distillation = Some(false),
            ["-", "-", "-", "sifted", "sifted"],
        ),
        (
            |policy| policy.distilled().reconciler = Some(Reconciler::Ldpc),
            ["-", "-", "-", "sifted", "sifted"],
        ),
    ];
    for (change, expected) in cases {
        let mut pair = whole(change);
        let mut number = 0;
        let rules = [0.118, 0.118, 0.118, 0.02, 0.02].map(|error_rate| {
            number += 1;
            let bits = SiftedChannel { error_rate, intercepted: 0.0 }.transmit(150_000, number);
            let report = distill(&mut pair, number, &bits);
            if report.is_ok() { report.whole.unwrap().rule } else { "-".into() }
        });
        assert_eq!(rules, expected);
        assert!(pair.agreed_bits() > 0);
    }
}
