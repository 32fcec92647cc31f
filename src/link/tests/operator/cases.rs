//! What the operator is told after each mistake, and that the advice works.

use super::*;

const STORED_BITS: u64 = 8 * BLOCK_BYTES as u64;

#[track_caller]
fn assert_strangers(network: &mut Network) {
    network.open(0);
    for role in Role::BOTH {
        let status = network.links[0].status(role);
        assert_eq!((status.cause(), status.stored_bits), ("strangers", STORED_BITS), "{status:?}");
        assert!(status.stopped && !status.serving && !status.connected);
        assert!(status.problem().contains("run `qdistill recover` on both"));
        assert!(matches!(network.links[0].request_keys(role, 1, 64), Err(Refusal::LinkDown(_))));
    }
}

#[test]
fn strangers_say_so_serve_nothing_and_lose_nothing() {
    for past in [Past::Own, Past::CopiedKey, Past::Migrated] {
        let mut network = Network::new(past, Daemons::Current);
        network.act(Deed::Repatch);
        if past != Past::Migrated {
            assert_strangers(&mut network);
        }
        network.act(Deed::Refill(0));
        assert_strangers(&mut network);

        for deed in [Deed::Repatch, Deed::Refill(0), Deed::Refill(1)] {
            network.act(deed);
        }
        for link in 0..2 {
            network.open(link);
            assert_eq!(network.links[link].agreed_bits(), STORED_BITS, "{past:?}");
            network.exchange(link, Bob);
        }
        assert_eq!((network.shared, network.has_clash), (2, false));
    }
}

#[test]
fn a_refill_with_a_store_that_is_new_marks_neither_as_restored_and_can_be_undone() {
    let mut network = Network::new(Past::Own, Daemons::Current);
    let pair = &mut network.links[0];
    pair.request_keys(Alice, 1, 64).unwrap();
    pair.cut();
    pair.crash(Bob);
    let own_machine =
        std::mem::replace(&mut pair.side(Bob).machine, crate::store::memory::Machine::new());
    let preshared = Preshared::generate(16, &*Seeded::shared(7)).unwrap();
    Role::BOTH.into_iter().for_each(|role| pair.install(role, &preshared, false));
    pair.heal();
    assert!(Role::BOTH.into_iter().all(|role| pair.status(role).cause() == "strangers"));

    pair.crash(Bob);
    pair.side(Bob).machine = own_machine;
    pair.replace_preshared(16, false);
    assert_eq!(pair.agreed_bits(), STORED_BITS - 64);
}

#[test]
fn key_that_only_a_recovered_peer_had_is_erased_with_a_notice() {
    let mut network = Network::new(Past::Own, Daemons::Current);
    network.act(Deed::RecoverOne(0, Alice));
    network.open(0);
    let status = network.links[0].status(Bob);
    assert!(status.stored_bits == 0 && status.notices[0].contains("8000 bits of key were erased"));
}

#[test]
fn a_key_request_that_finds_too_many_keys_uncollected_shows_on_both_nodes_until_the_next() {
    let mut pair = Pair::with(1, 16, |policy| policy.common.max_uncollected_keys = 2);
    pair.distill(1, 4000);
    let held = pair.request_keys(Alice, 2, 64).unwrap();
    assert!(pair.request_keys(Alice, 1, 64).is_err());
    let has_notice = |pair: &mut Pair| {
        Role::BOTH.map(|role| pair.status(role).notices.concat().contains("max_uncollected"))
    };
    assert_eq!(has_notice(&mut pair), [true; 2]);
    pair.collect(Bob, &held);
    pair.request_keys(Alice, 1, 64).unwrap();
    assert_eq!(has_notice(&mut pair), [false; 2]);
}

#[test]
fn a_recovery_makes_strangers_a_new_link() {
    let mut network = Network::new(Past::Own, Daemons::Current);
    network.act(Deed::Repatch);
    let pair = &mut network.links[0];
    pair.replace_preshared(16, true);
    assert!(pair.distill(1, 4000).is_ok());
    let keys = pair.request_keys(Alice, 1, 256).unwrap();
    pair.collect(Bob, &keys);
}

#[test]
fn migrated_blocks_are_compared_once_even_if_only_one_side_finishes() {
    for cut_off in Role::BOTH {
        let mut network = Network::new(Past::Migrated, Daemons::Current);
        let pair = &mut network.links[0];
        pair.cut();
        pair.connect();
        for role in [Alice, Bob, cut_off.peer()] {
            pair.deliver(role, 1);
        }
        assert!(pair.status(cut_off.peer()).connected && !pair.status(cut_off).connected);
        for _ in 0..3 {
            pair.cut();
            pair.heal();
            assert_eq!(pair.agreed_bits(), STORED_BITS);
            assert_eq!(pair.status(Alice).auth_bits, 2 * 14 * 128);
        }
        network.exchange(0, Alice);
        assert_eq!((network.shared, network.has_clash), (1, false));
    }
}

#[test]
fn migrated_blocks_wait_for_a_refill_if_no_pad_is_left_to_compare_them() {
    let mut network = Network::new(Past::Migrated, Daemons::Current);
    let pair = &mut network.links[0];
    for role in Role::BOTH {
        let store = &mut pair.side(role).link.as_mut().unwrap().cx.store;
        store.retain_pads(|_| false).and_then(|()| store.commit()).unwrap();
    }
    pair.cut();
    pair.heal();
    assert!(pair.status(Bob).problem().contains("need a pad to compare"));
    pair.replace_preshared(16, false);
    assert_eq!(pair.agreed_bits(), STORED_BITS);
}

#[test]
fn with_an_older_peer_a_refill_costs_the_stored_key_and_the_link_goes_on() {
    let mut network = Network::new(Past::Own, Daemons::OlderPeers);
    network.act(Deed::Refill(0));
    // Bob is the older one, who keeps his blocks until a greeting lacks them.
    let pair = &mut network.links[0];
    pair.side(Bob).link.as_mut().unwrap().cx.store.state.inherited_below = 0;
    network.open(0);
    let pair = &mut network.links[0];
    assert_eq!(pair.agreed_bits(), 0);
    assert!(
        pair.status(Alice).notices[0]
            .contains("8000 bits of key from before `qdistill auth refill`")
    );
    assert!(pair.distill(1, 4000).is_ok());
    network.exchange(0, Bob);
    assert_eq!((network.shared, network.has_clash), (1, false));
}
