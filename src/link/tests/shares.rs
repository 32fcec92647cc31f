//! Transfers of key between the shares, when they cross other frames or are lost.

use super::pair::answered;
use super::*;

fn is_transfer(kind: &Kind) -> bool {
    matches!(kind, Kind::Cede(_))
}

#[test]
fn an_older_block_that_confirms_while_both_sides_request_drops_no_peer() {
    let mut pair = Pair::new(1);
    let _answers = [pair.submit_both(1, 4000, true), pair.submit_both(2, 8000, true)];
    // Block 1 is overtaken: Bob's last job for it waits until block 2 is done.
    assert!(
        pair.settle_until(|pair| pair.sides[1].jobs.iter().any(|job| job.seniority.block == 1))
    );
    let late = pair.side(Bob).jobs.pop_front().unwrap();
    pair.settle();
    pair.side(Bob).jobs.push_back(late);
    assert!(pair.settle_until(|pair| pair.is_coming(Bob, |kind| matches!(kind, Kind::Stored(_)))));

    // Alice will grant from block 2, while Bob confirms block 1 and then transfers to her.
    let bits = pair.status(Alice).stored_bits;
    let bobs = pair.begin_request(Bob, &["alice"], 1, 256, 0);
    let alices = pair.begin_request(Alice, &["bob"], 1, bits - 512, 0);
    assert!(pair.deliver(Bob, usize::MAX));
    assert!(pair.is_coming(Alice, is_transfer));
    pair.settle();
    assert_eq!(pair.hang_ups, 0);
    pair.collect(Alice, &answered(bobs).unwrap());
    pair.collect(Bob, &answered(alices).unwrap());
}

/// Bob transfers nearly all of his share to Alice, who never hears of it.
fn lose_a_transfer(pair: &mut Pair) {
    let bits = pair.agreed_bits();
    let _lost = pair.begin_request(Alice, &["bob"], 1, bits / 16 * 8 + 64, 0);
    assert!(pair.settle_until(|pair| pair.is_coming(Alice, is_transfer)));
    pair.cut();
}

#[test]
fn resets_under_a_transfer_take_few_pads_and_never_the_reserve() {
    for (pads, least_left) in [(1024, 1024 - 40), (16, 4)] {
        let mut pair = Pair::with(1, pads, |policy| policy.common.expiry_ms = 1 << 40);
        pair.distill(1, 4000);
        lose_a_transfer(&mut pair);
        for step in 0..2000 {
            pair.connect();
            pair.settle_until(|pair| pair.is_coming(Alice, is_transfer));
            pair.cut();
            pair.pass_time(if step < 1000 { 100 } else { 86_400 });
        }
        assert!(pair.side(Bob).link.as_ref().unwrap().cx.store.pads_left(Bob) >= least_left);
    }
}

#[test]
fn while_a_transfer_cannot_be_repeated_both_sides_request_what_is_surely_theirs() {
    let mut pair = Pair::new(1);
    pair.distill(1, 4000);
    lose_a_transfer(&mut pair);
    pair.connect();
    assert!(pair.settle_until(|pair| pair.is_coming(Alice, is_transfer)));
    pair.cut();
    pair.heal();
    pair.distill(2, 4000);
    assert!(!pair.side(Bob).link.as_ref().unwrap().custody.transfers_are_heard());
    for role in Role::BOTH {
        let keys = pair.request_keys(role, 1, 512).unwrap();
        pair.collect(role.peer(), &keys);
    }
    pair.run_for(10_000);
    pair.settle();
    let rest = pair.agreed_bits();
    let keys = pair.request_keys(Bob, 1, rest).unwrap();
    pair.collect(Alice, &keys);
    assert_eq!(pair.hang_ups, 0);
}
