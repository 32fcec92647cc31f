//! Keys that are held for applications.

use super::*;

#[test]
fn a_run_of_keys_is_fetched_in_parts_across_restarts_and_the_rest_expires() {
    let machine = memory::Machine::new();
    let mut store = machine.open().unwrap();
    let bytes = Seeded::shared(1).bits(8 * 320).unwrap().to_packed();
    // The fourth key lies in both blocks.
    let spans =
        vec![Span { block: 1, offset: 0, len: 100 }, Span { block: 2, offset: 0, len: 220 }];
    store
        .add_file("key-1", &bytes[..100])
        .and_then(|()| store.add_file("key-2", &bytes[100..]))
        .unwrap();
    let ids: Vec<_> = (0..10).map(uuid::Uuid::from_u128).collect();
    store.hold(order(&["a", "b"]), spans, &ids, 5).unwrap();
    for (slave, keys, left) in [("a", vec![7, 3, 2], 17), ("b", vec![3, 9], 15), ("b", vec![2], 14)]
    {
        let held = store.held(&keys.iter().map(|&key| ids[key]).collect::<Vec<_>>(), 4).unwrap();
        for (key, place) in held.iter().zip(keys) {
            assert!(key.awaited_by().any(|name| name == slave));
            assert_eq!(
                *store.read_spans(&key.spans().collect::<Vec<_>>()).unwrap(),
                bytes[32 * place..][..32]
            );
        }
        store.hand_out(held, slave).and_then(|()| store.commit()).unwrap();
        drop(store);
        store = machine.open().unwrap();
        assert_eq!(store.all_uncollected().unwrap(), left);
    }
    assert_eq!(store.held(&ids, 4).unwrap().iter().len(), 8);
    assert!(
        !machine.retains(&bytes[64..80])
            && !machine.retains(&bytes[104..120])
            && machine.retains(&bytes[224..240])
    );
    assert_eq!(
        (store.held(&ids, 5).unwrap().iter().len(), store.expire_held(4).unwrap().keys.len()),
        (0, 0)
    );
    assert_eq!(
        (store.expire_held(5).unwrap().keys.len(), store.all_uncollected().unwrap()),
        (8, 0)
    );
    store.commit().unwrap();
    assert!(store.vault.list().unwrap().is_empty() && store.held_index.is_empty());
}

#[test]
fn a_run_with_few_keys_left_forgets_the_others() {
    let machine = memory::Machine::new();
    let mut store = machine.open().unwrap();
    let bytes = Seeded::shared(1).bits(8 * 32 * 600).unwrap().to_packed();
    store.add_file("key-1", &bytes).unwrap();
    let ids: Vec<_> = (0..600).map(uuid::Uuid::from_u128).collect();
    store
        .hold(order(&["a", "b"]), vec![Span { block: 1, offset: 0, len: 32 * 600 }], &ids, 5)
        .unwrap();
    let left = |slave, key: usize| key % if slave == "a" { 50 } else { 75 } == 7;
    for is_last in [false, true] {
        for slave in ["a", "b"] {
            let places: Vec<_> = (0..600).filter(|&key| left(slave, key) == is_last).collect();
            let held =
                store.held(&places.iter().map(|&key| ids[key]).collect::<Vec<_>>(), 4).unwrap();
            assert_eq!(held.iter().len(), places.len());
            for (key, place) in held.iter().zip(places) {
                assert!(key.awaited_by().any(|name| name == slave));
                assert_eq!(
                    *store.read_spans(&key.spans().collect::<Vec<_>>()).unwrap(),
                    bytes[32 * place..][..32]
                );
            }
            store.hand_out(held, slave).and_then(|()| store.commit()).unwrap();
            if is_last {
                drop(store);
                store = machine.open().unwrap();
            }
        }
        let listed = store.ledger.count("SELECT sum(length(ids)) / 16 FROM run_ids", ()).unwrap();
        assert_eq!(
            (listed, store.all_uncollected().unwrap()),
            if is_last { (0, 0) } else { (16, 20) }
        );
    }
    assert!(store.vault.list().unwrap().is_empty());
}
