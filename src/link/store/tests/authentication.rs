//! Pads and pre-shared keys.

use std::fs;

use super::*;
use qdistill_core::protocol::{PadName, Refill};

#[test]
fn pads_only_advance_and_a_preshared_key_serves_once() {
    let machine = memory::Machine::new();
    let mut store = machine.open().unwrap();
    store.install_preshared(&preshared(1)).unwrap();
    let mut spend =
        |origin, offset| store.spend_pad(Role::Bob, PadName { origin, offset }).unwrap().is_some();
    let tries = [(0, 5), (0, 5), (0, 2), (0, 40), (u64::MAX, u32::MAX), (0, 6)];
    assert_eq!(
        tries.map(|(origin, offset)| spend(origin, offset)),
        [true, false, false, false, false, true]
    );
    assert_eq!(Role::BOTH.map(|side| store.pads_left(side)), [40, 33]);
    store.add_pads(9, Refill([2, 3]), &[0; 80]).unwrap();
    store.skip_pads(Role::Bob, PadName { origin: 9, offset: 1 }).unwrap();
    assert_eq!(Role::BOTH.map(|side| store.pads_left(side)), [42, 2]);
    assert_eq!(Role::BOTH.map(|side| auth_key::count(&store.ledger, side).unwrap()), [42, 2]);

    store.install_preshared(&preshared(2)).unwrap();
    store.commit().unwrap();
    assert!(!machine.retains(&preshared(1).expose_keys()[..16]));
    assert!(!machine.retains(&preshared(1).expose_pads()[..16]));
    assert!(matches!(store.install_preshared(&preshared(1)), Err(StoreError::PresharedReused)));
}

#[test]
fn a_damaged_preshared_key_is_refused() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let good = preshared(1).expose_file().to_vec();
    let read = |bytes: &[u8]| {
        fs::write(file.path(), bytes).unwrap();
        Preshared::read(file.path()).map(|key| key.id())
    };
    assert_eq!(read(&good).unwrap(), preshared(1).id());
    let mut flipped = good.clone();
    flipped[200] ^= 1;
    assert!(read(&flipped).unwrap_err().to_string().contains("checksum"));
    for length in [0, 16, 130, good.len() - 32, good.len() - 1] {
        assert!(read(&good[..length]).is_err());
    }
}
