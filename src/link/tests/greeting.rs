//! Daemons that differ in settings, version or features.

use super::pair::{answered, ids, refusal};
use super::*;

/// Reconnects with both greetings altered, as another build would send them.
pub(super) fn meet_as(pair: &mut Pair, alter: impl Fn(&mut proto::Hello)) {
    pair.cut();
    pair.connect();
    for frame in pair.sides.iter_mut().flat_map(|side| side.inbox.iter_mut().flatten()) {
        if let Some(Kind::Hello(hello)) = &mut frame.kind {
            alter(hello);
        }
    }
    pair.settle();
}

fn as_released(hello: &mut proto::Hello) {
    (hello.max_version, hello.features, hello.ceded) = Default::default();
}

#[test]
fn stored_key_is_served_and_batches_queue_whatever_differs() {
    type Change = fn(&mut Pair);
    let changes: [(Change, &str); 3] = [
        (
            |pair| pair.reconfigure(Bob, |policy| policy.distilled().block_bits = 3000),
            "block_bits is",
        ),
        (
            |pair| pair.reconfigure(Alice, |policy| policy.distilled().settings.eps_sec = 1e-3),
            "eps_sec is",
        ),
        (
            |pair| meet_as(pair, |hello| (hello.version, hello.max_version) = (3, 4)),
            "2 here and 3 to 4",
        ),
    ];
    for (change, difference) in changes {
        let mut pair = Pair::new(1);
        pair.distill(1, 4000);
        let policies = pair.sides.each_ref().map(|side| side.policy.clone());
        change(&mut pair);
        pair.submit_both(2, 4000, false)
            .into_iter()
            .for_each(|answer| drop(answered(answer).unwrap()));
        for role in Role::BOTH {
            let keys = pair.request_keys(role, 1, 256).unwrap();
            pair.collect(role.peer(), &keys);
            let status = pair.status(role);
            assert!(status.problem().contains(difference) && status.serving && !status.connected);
            assert_eq!(
                (status.cause(), status.blocks_ok, status.queued_bits),
                ("settings", 1, 4000)
            );
        }
        Role::BOTH.into_iter().for_each(|role| pair.crash(role));
        pair.sides.iter_mut().zip(policies).for_each(|(side, policy)| side.policy = policy);
        pair.heal();
        assert_eq!((pair.status(Bob).blocks_ok, pair.status(Bob).problem), (2, None));
    }
}

#[test]
fn a_later_daemon_and_a_released_one_both_make_key() {
    let mut pair = Pair::new(1);
    meet_as(&mut pair, |hello| {
        (hello.max_version, hello.features) = (9, vec!["first-come".into(), "later".into()])
    });
    assert!(pair.distill(1, 4000).is_ok());
    assert_eq!(pair.status(Alice).features, ["first-come"]);
    meet_as(&mut pair, as_released);
    assert!(pair.distill(2, 4000).is_ok() && pair.status(Bob).features.is_empty());

    // A released daemon would not answer, so a key request is refused at once and with the cause.
    pair.reconfigure(Bob, |policy| policy.distilled().block_bits = 3000);
    meet_as(&mut pair, as_released);
    assert!(pair.request_keys(Alice, 1, 64).err().unwrap().to_string().contains("block_bits"));
    answered(pair.submit(Alice, 3, &super::pair::batch(3, 4000)[0], false)).unwrap();
}

#[test]
fn a_key_for_the_first_to_come_reaches_one_application() {
    for (is_released, winner) in [(false, "router"), (false, "bob"), (true, "bob")] {
        let mut pair = Pair::new(1);
        pair.distill(1, 4000);
        if is_released {
            meet_as(&mut pair, as_released);
        }
        let order = Order::new("alice".into(), vec!["bob".into()], 1, 256).unwrap();
        let order = order.or_first_of(&["router".into()]).unwrap();
        let answer = pair.ask(Alice, |reply| Request::NewKeys { order, wait_ms: 0, reply });
        pair.settle();
        let keys = answered(answer).unwrap();
        assert_eq!(pair.status(Bob).uncollected_keys, 1);
        let outsider = if is_released { "router" } else { "mallory" };
        assert_eq!(refusal(pair.begin_fetch(Bob, outsider, &ids(&keys))), Refusal::NotYourKey);
        assert!(
            answered(pair.begin_fetch(Bob, winner, &ids(&keys))).unwrap()[0].bytes == keys[0].bytes
        );
        for late in ["bob", "router"] {
            assert_eq!(refusal(pair.begin_fetch(Bob, late, &ids(&keys))), Refusal::KeyNotFound);
        }
        assert!(
            pair.status(Bob).uncollected_keys == 0
                && !pair.side(Bob).machine.retains(&keys[0].bytes)
        );
    }
}
