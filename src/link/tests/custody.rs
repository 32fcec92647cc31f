//! Who gets a key, when, and what a refusal costs.

use uuid::Uuid;

use super::pair::{answered, ids, refusal};
use super::*;

#[test]
fn either_side_can_request_the_whole_key_pool_across_blocks() {
    for role in Role::BOTH {
        let mut pair = Pair::new(1);
        (1..=3).for_each(|number| assert!(pair.distill(number, 4000).is_ok()));
        let count = pair.agreed_bits() / 264;
        let pads = pair.status(role).auth_bits;
        for _ in 0..count {
            let keys = pair.request_keys(role, 1, 264).unwrap();
            pair.collect(role.peer(), &keys);
        }
        assert!(matches!(pair.request_keys(role, 1, 264), Err(Refusal::TooLittleKey { .. })));
        assert!(pair.agreed_bits() < 264);
        assert_eq!(pair.status(role).auth_bits, pads - 128, "an idle peer cedes all at once");
    }
}

#[test]
fn a_refused_request_costs_no_key() {
    let mut pair = Pair::with(1, 16, |policy| policy.common.max_uncollected_keys = 3);
    pair.distill(1, 4000);
    let first = pair.request_keys(Alice, 2, 64).unwrap();
    let stored = pair.agreed_bits();
    assert_eq!(pair.request_keys(Alice, 2, 64).err(), Some(Refusal::TooManyUncollected));
    assert_eq!(
        pair.request_keys(Bob, 1, stored + 8).err(),
        Some(Refusal::TooLittleKey { wanted: stored + 8, stored })
    );
    pair.cut();
    assert!(matches!(pair.request_keys(Alice, 1, 64), Err(Refusal::LinkDown(_))));
    // Fetching needs no link.
    pair.collect(Bob, &first);
    pair.heal();
    assert_eq!(pair.agreed_bits(), stored);
    assert_eq!(pair.request_keys(Alice, 3, 64).unwrap().len(), 3);
}

#[test]
fn a_fetch_is_all_or_nothing_and_only_for_the_named_applications() {
    let mut pair = Pair::new(1);
    pair.distill(1, 4000);
    let answer = pair.begin_request(Alice, &["bob", "carol"], 2, 128, 0);
    pair.settle();
    let keys = answered(answer).unwrap();
    let [first, second] = ids(&keys)[..] else { panic!() };
    assert_eq!(refusal(pair.begin_fetch(Bob, "mallory", &[first])), Refusal::NotYourKey);
    assert_eq!(refusal(pair.begin_fetch(Alice, "bob", &[first])), Refusal::KeyNotFound);
    assert_eq!(refusal(pair.begin_fetch(Bob, "bob", &[first, Uuid::nil()])), Refusal::KeyNotFound);
    assert!(matches!(refusal(pair.begin_fetch(Bob, "bob", &[first, first])), Refusal::Invalid(_)));
    let caller = "bob".into();
    let master = Some("someone".into());
    let misnamed =
        pair.ask(Bob, |reply| Request::Fetch { caller, master, ids: vec![first], reply });
    assert_eq!(refusal(misnamed), Refusal::NotYourKey);

    pair.collect(Bob, &keys);
    assert_eq!(refusal(pair.begin_fetch(Bob, "bob", &[second])), Refusal::KeyNotFound);
    assert!(pair.side(Bob).machine.retains(&keys[1].bytes));
    assert!(answered(pair.begin_fetch(Bob, "carol", &[second])).unwrap()[0].bytes == keys[1].bytes);
    assert!(!pair.side(Bob).machine.retains(&keys[1].bytes));
    assert_eq!(pair.status(Bob).uncollected_keys, 1);
}

#[test]
fn an_uncollected_key_is_erased_when_it_expires() {
    let mut pair = Pair::new(1);
    pair.distill(1, 4000);
    let keys = pair.request_keys(Bob, 1, 128).unwrap();
    pair.pass_time(86_399_000);
    assert!(pair.side(Alice).machine.retains(&keys[0].bytes));
    pair.pass_time(1000);
    assert!(!pair.side(Alice).machine.retains(&keys[0].bytes));
    assert_eq!(refusal(pair.begin_fetch(Alice, "alice", &ids(&keys))), Refusal::KeyNotFound);
    assert_eq!(pair.status(Alice).uncollected_keys, 0);
}

#[test]
fn a_request_may_wait_for_key_until_its_deadline() {
    let mut pair = Pair::new(1);
    let [patient, hasty, gone] =
        [5000, 1000, 5000].map(|wait| pair.begin_request(Bob, &["alice"], 1, 256, wait));
    drop(gone);
    pair.pass_time(1000);
    assert!(matches!(refusal(hasty), Refusal::TooLittleKey { .. }));
    let report = pair.distill(1, 4000);
    pair.collect(Alice, &answered(patient).unwrap());
    assert_eq!(pair.agreed_bits(), report.secret_bits - report.auth_bits - 256);
}

#[test]
fn a_key_can_be_requested_from_alice_as_soon_as_bob_has_reported() {
    let mut pair = Pair::new(1);
    let [_, mut bobs] = pair.submit_both(1, 4000, true);
    while bobs.try_recv().is_err() {
        assert!(pair.deliver(Alice, 1) | pair.work(Alice) | pair.work(Bob) | pair.deliver(Bob, 1));
    }
    assert_eq!(pair.status(Alice).stored_bits, 0);
    let keys = pair.request_keys(Alice, 1, 256).unwrap();
    pair.collect(Bob, &keys);
}

#[test]
fn a_caller_is_told_before_it_gives_up_on_a_slow_peer() {
    let mut pair = Pair::new(1);
    pair.distill(1, 4000);
    let answer = pair.begin_request(Alice, &["bob"], 1, 256, 0);
    pair.pass_time(8000);
    assert!(matches!(refusal(answer), Refusal::LinkDown(_)));
    // Its retry is refused without being sent, so it costs no more key.
    assert!(matches!(
        refusal(pair.begin_request(Alice, &["bob"], 1, 256, 0)),
        Refusal::LinkDown(_)
    ));
    pair.settle();
    let keys = pair.request_keys(Alice, 1, 256).unwrap();
    pair.collect(Bob, &keys);
}

#[test]
fn one_applications_waiting_requests_hold_up_no_other() {
    let mut pair = Pair::new(1);
    pair.distill(1, 4000);
    let _parked: Vec<_> =
        (0..1024).map(|_| pair.begin_request(Alice, &["bob"], 1, 1 << 20, 60_000)).collect();
    assert_eq!(pair.request_keys(Alice, 1, 64).err(), Some(Refusal::Busy));
    let order = Order::new("other".into(), vec!["bob".into()], 1, 64).unwrap();
    let answer = pair.ask(Alice, |reply| Request::NewKeys { order, wait_ms: 0, reply });
    pair.settle();
    assert_eq!(answered(answer).unwrap().len(), 1);
}

#[test]
fn the_raw_bits_are_erased_once_their_block_opens() {
    let mut pair = Pair::new(1);
    let raw = super::pair::batch(1, 2000)[0].to_packed();
    pair.submit_both(1, 2000, false);
    assert!(pair.side(Alice).machine.retains(&raw[..16]));
    pair.distill(2, 2000);
    assert!(!pair.side(Alice).machine.retains(&raw[..16]));
}
