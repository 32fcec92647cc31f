//! One side's store comes back from a backup.

use super::pair::{ids, refusal};
use super::*;

#[test]
fn a_restore_stops_both_sides_until_they_are_recovered() {
    type Change = fn(&mut Pair, Role, &[Key]);
    let changes: [Change; 4] = [
        |pair, _, _| drop(pair.distill(2, 4000)),
        |pair, role, _| drop(pair.request_keys(role, 1, 64)),
        |pair, role, _| drop(pair.request_keys(role.peer(), 1, 64)),
        |pair, role, keys| pair.collect(role, keys),
    ];
    for (role, change) in
        Role::BOTH.into_iter().flat_map(|role| changes.map(|change| (role, change)))
    {
        let mut pair = Pair::new(1);
        pair.distill(1, 4000);
        let keys = pair.request_keys(role.peer(), 1, 256).unwrap();
        let backup = pair.side(role).machine.backup(true);
        change(&mut pair, role, &keys);
        pair.settle();
        pair.pass_time(100);
        Role::BOTH.into_iter().for_each(|role| pair.crash(role));
        pair.side(role).machine = backup;

        // Work done before the link opens must not let the restored store catch up.
        pair.start(role);
        (10..60).for_each(|number| {
            drop(pair.submit(role, number, &super::pair::batch(number, 8)[0], false))
        });
        for _restart in 0..2 {
            pair.heal();
            for side in Role::BOTH {
                let status = pair.status(side);
                assert!(!status.connected && status.problem.unwrap().contains("qdistill recover"));
                assert!(matches!(pair.request_keys(side, 1, 64), Err(Refusal::Stopped(_))));
                assert!(matches!(
                    refusal(pair.begin_fetch(side, side.name(), &ids(&keys))),
                    Refusal::Stopped(_)
                ));
                pair.crash(side);
            }
        }
        pair.replace_preshared(16, false);
        assert!(!pair.status(Alice).connected, "new pads alone are no recovery");

        pair.replace_preshared(16, true);
        assert_eq!([pair.status(Alice).stored_bits, pair.status(Bob).stored_bits], [0, 0]);
        assert!(!pair.side(role).machine.retains(&keys[0].bytes));
        assert!(pair.distill(3, 4000).is_ok());
        let fresh = pair.request_keys(role, 1, 256).unwrap();
        pair.collect(role.peer(), &fresh);
    }
}

#[test]
fn a_copied_store_erases_the_keys_that_the_original_may_have_delivered_unheard() {
    let mut pair = Pair::new(1);
    pair.distill(1, 4000);
    let keys = pair.request_keys(Alice, 1, 256).unwrap();
    let stored = pair.agreed_bits();
    pair.cut();
    let backup = pair.side(Bob).machine.backup(false);
    pair.collect(Bob, &keys);
    pair.crash(Bob);
    pair.side(Bob).machine = backup;
    pair.heal();
    assert_eq!(refusal(pair.begin_fetch(Bob, "bob", &ids(&keys))), Refusal::KeyNotFound);
    assert!(!pair.side(Bob).machine.retains(&keys[0].bytes));
    assert_eq!(pair.agreed_bits(), stored);
}

#[test]
fn a_greeting_that_was_held_up_is_no_restore() {
    let mut pair = Pair::new(1);
    pair.cut();
    pair.connect();
    let late = pair.side(Alice).inbox[0].clone().unwrap();
    pair.settle();
    pair.distill(1, 4000);
    pair.handle(Alice, vec![Event::Connected, Event::Frame(late)]);
    pair.cut();
    pair.heal();
    assert!(pair.agreed_bits() > 0);
}
