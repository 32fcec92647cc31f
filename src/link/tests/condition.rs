//! What a link says of itself, and what it goes on doing, when something else is wrong.

use super::pair::{answered, batch, ids, refusal};
use super::*;
use qdistill_core::message;

fn assert_serves(pair: &mut Pair) {
    for role in Role::BOTH {
        let keys = pair.request_keys(role, 1, 64).unwrap();
        pair.collect(role.peer(), &keys);
    }
}

fn causes(pair: &mut Pair) -> [String; 2] {
    (0..2).for_each(|_| pair.run_for(1000));
    pair.settle();
    Role::BOTH.map(|role| pair.status(role).cause().into())
}

#[test]
fn a_stalled_generator_stops_new_blocks_but_no_key_request_and_both_sides_say_so() {
    for (role, expected) in [(Alice, ["entropy", "peer"]), (Bob, ["peer", "entropy"])] {
        let mut pair = Pair::new(1);
        pair.distill(1, 4000);
        pair.side(role).generator.stall(true);
        drop(pair.submit_both(2, 4000, false));
        assert_eq!(causes(&mut pair), expected);
        assert_serves(&mut pair);
        pair.side(role).generator.stall(false);
        assert_eq!(causes(&mut pair), ["", ""]);
        assert_eq!((pair.status(role).blocks_ok, pair.status(role).blocks_aborted), (2, 0));
    }
}

#[test]
fn a_nearly_full_disk_refuses_batches_but_no_key_request() {
    let mut pair = Pair::new(1);
    pair.distill(1, 4000);
    pair.side(Bob).machine.report_free(Some(100_000));
    assert_eq!(refusal(pair.submit(Bob, 2, &batch(2, 4000)[1], false)), Refusal::DiskFull);
    assert_eq!(causes(&mut pair), ["peer", "disk-full"]);
    assert_serves(&mut pair);
    pair.side(Bob).machine.report_free(None);
    assert_eq!(causes(&mut pair), ["", ""]);
}

#[test]
fn blocks_that_keep_failing_and_batches_that_never_pair_are_problems() {
    let mut pair = Pair::new(1);
    pair.distill(1, 4000);
    pair.distill(2, 10);
    assert!(causes(&mut pair) == ["", ""] && pair.status(Bob).notices[0].contains("too-short"));
    pair.distill(3, 10);
    assert!(pair.status(Alice).problem().contains("the last 2 blocks gave no key (too-short)"));
    pair.distill(4, 4000);
    assert_eq!(causes(&mut pair), ["", ""]);

    (5..7).for_each(|number| drop(pair.submit(Alice, number, &batch(number, 4000)[0], false)));
    assert_eq!(causes(&mut pair), ["", ""]);
    pair.run_for(8000);
    assert_eq!(causes(&mut pair), ["unpaired", "unpaired"]);
    assert!(pair.status(Bob).problem().contains("this node's device has stopped"));
    pair.distill(7, 4000);
    assert_eq!(
        (causes(&mut pair), pair.status(Alice).unpaired_batches),
        (["".into(), "".into()], 2)
    );
}

#[test]
fn pairs_that_expire_before_they_fill_a_block_are_a_problem() {
    let mut pair = Pair::with(1, 16, |policy| policy.common.expiry_ms = 5000);
    for number in 1..=4 {
        drop(pair.submit_both(number, 100, false));
        causes(&mut pair);
    }
    assert_eq!(causes(&mut pair), ["expiry", "expiry"]);
    pair.distill(5, 4000);
    assert_eq!(causes(&mut pair), ["", ""]);
}

#[test]
fn bob_reports_lost_blocks_even_if_alice_has_forgotten_them() {
    let mut pair = Pair::new(1);
    for number in 1..=2 {
        drop(pair.submit_both(number, 4000, false));
        assert!(pair.settle_until(|pair| !pair.sides[0].jobs.is_empty()));
        pair.reconfigure(Alice, |_| {});
    }
    assert_eq!(causes(&mut pair), ["peer", "resets"]);
    pair.distill(3, 4000);
    assert_eq!(causes(&mut pair), ["", ""]);
}

#[test]
fn the_gravest_problem_is_the_links_and_none_is_lost() {
    assert!(Cause::NAMES.iter().enumerate().all(|(place, (cause, _))| *cause as usize == place));
    let mut status = Condition::of_figures(message!(proto::LinkStatus { serving: true }));
    status.add_problem(Cause::Aborts, "b");
    status.add_problem(Cause::Folder, "c");
    assert!(status.serving && !status.stopped);
    status.add_problem(Cause::Store, "a");
    assert_eq!(
        (status.problem(), status.cause.as_deref().unwrap(), status.notices.concat()),
        ("a", "store", "bc".into())
    );
    assert!(!status.serving && status.stopped);
}

#[test]
fn a_jump_of_the_wall_clock_erases_nothing_and_running_time_still_counts() {
    let mut pair = Pair::new(1);
    pair.distill(1, 4000);
    let keys = [(); 2].map(|()| pair.request_keys(Alice, 1, 64).unwrap());
    answered(pair.submit(Bob, 2, &batch(2, 4000)[1], false)).unwrap();
    for wall_ms in [2 * 86_400_000, 0, 1 << 50] {
        pair.now.wall_ms = wall_ms;
        pair.run_for(28_000_000);
        pair.reconfigure(Bob, |_| {});
    }
    assert_eq!(pair.status(Bob).queued_bits, 4000);
    pair.collect(Bob, &keys[0]);
    pair.run_for(2_400_000);
    assert_eq!(refusal(pair.begin_fetch(Bob, "bob", &ids(&keys[1]))), Refusal::KeyNotFound);
    assert_eq!(pair.status(Bob).queued_bits, 0);
}

#[test]
fn the_label_of_a_short_seed_stays_with_the_key() {
    let mut pair = Pair::with(1, 16, |policy| policy.distilled().settings.short_seed = true);
    let labelled = pair.distill(1, 4000).secret_bits;
    Role::BOTH.into_iter().for_each(|role| {
        pair.reconfigure(role, |policy| policy.distilled().settings.short_seed = false)
    });
    pair.distill(2, 4000);
    assert_eq!(
        (pair.status(Bob).security(), pair.status(Bob).computational_bits),
        ("computational", labelled)
    );
    // Her half of the first block ends within a key.
    let keys = pair.request_keys(Alice, 30, 72).unwrap();
    let fetched = answered(pair.begin_fetch(Bob, "bob", &ids(&keys))).unwrap();
    let expected = (0..30).map(|place| place * 72 < labelled / 16 * 8);
    for keys in [keys, fetched] {
        assert!(keys.iter().map(|key| key.secrecy == Secrecy::Computational).eq(expected.clone()));
        assert_eq!(keys[29].secrecy, Secrecy::Established);
    }
    let rest = pair.agreed_bits();
    let keys = pair.request_keys(Bob, 1, rest).unwrap();
    assert_eq!(pair.status(Alice).security(), "computational");
    pair.collect(Alice, &keys);
    assert_eq!(Role::BOTH.map(|role| pair.status(role).security), [None, None]);
}
