//! Reading and erasing the vault's cells.

use std::fs;

use super::*;

#[test]
fn any_damaged_byte_of_the_vault_is_noticed() {
    let folder = tempfile::tempdir().unwrap();
    let mut store = Store::open(folder.path(), None).unwrap();
    let bytes: Vec<u8> = (0..880u32).map(|i| (i * 7 + 1) as u8).collect();
    create(&mut store.vault, "a", &bytes).unwrap();
    create(&mut store.vault, "b", &bytes).unwrap();
    let path = folder.path().join("vault/a");
    let good = fs::read(&path).unwrap();
    let flipped = (0..good.len()).map(|place| {
        let mut bad = good.clone();
        bad[place] ^= 1 << (place % 8);
        bad
    });
    let swapped = [&good[512..], &good[..512]].concat();
    let foreign = fs::read(folder.path().join("vault/b")).unwrap();
    for bad in flipped.chain([swapped, foreign, vec![0; 1024], good[..1000].to_vec()]) {
        fs::write(&path, bad).unwrap();
        assert!(matches!(store.vault.read("a", 0..880), Err(StoreError::Damaged(_))));
        assert!(matches!(store.vault.check("a", 880), Err(StoreError::Damaged(_))));
    }

    // Erasing beside damage must not give the damaged bytes a good checksum.
    fs::write(&path, [&[good[0] ^ 1], &good[1..]].concat()).unwrap();
    store.vault.erase("a", 100..200).unwrap();
    assert!(store.vault.read("a", 0..10).is_err() && store.vault.check("a", 780).is_err());
    store.vault.check("b", 880).unwrap();
    assert_eq!(*store.vault.read("a", 440..880).unwrap(), bytes[440..]);
}

#[test]
fn the_vault_erases_exactly_the_range_and_never_gives_it_again() {
    let machine = memory::Machine::new();
    let mut vault = machine.open().unwrap().vault;
    let bytes = Seeded::shared(1).bits(8 * 2000).unwrap().to_packed();
    for (index, range) in [0..1, 3..8, 7..17, 439..441, 440..880, 100..1999].into_iter().enumerate()
    {
        let name = index.to_string();
        create(&mut vault, &name, &bytes).unwrap();
        vault.erase(&name, range.clone()).unwrap();
        for (place, &byte) in bytes.iter().enumerate() {
            let read = vault.read(&name, place..place + 1).ok().map(|byte| byte[0]);
            assert_eq!(read, Some(byte).filter(|_| !range.contains(&place)));
        }
    }
}
