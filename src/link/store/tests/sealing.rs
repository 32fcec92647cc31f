//! Sealing a store, and what a sealed one refuses.

use std::fs;

use super::super::memory::Machine;
use super::*;

fn file_key(seed: u64) -> FileKey {
    FileKey::new(&Seeded::shared(seed).bits(256).unwrap().to_packed()).unwrap()
}

#[test]
fn sealing_in_place_survives_a_power_cut_at_every_write_and_in_every_recovery() {
    use rand::{RngExt, SeedableRng};
    let bytes = Seeded::shared(1).bits(8 * 3000).unwrap().to_packed();
    let mut cuts = 0;
    for (first, second) in (0..12).flat_map(|first| (0..12).map(move |second| (first, second))) {
        let machine = Machine::new();
        let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(cuts);
        let mut store = machine.open().unwrap();
        store.install_preshared(&preshared(1)).unwrap();
        store.add_file("key-1", &bytes).and_then(|()| store.commit()).unwrap();
        // The first start also has an erasure to finish.
        store.erase("key-1", 100..1003).unwrap();
        machine.fail_after(Some(1));
        assert!(store.commit().is_err());
        drop(store);
        for operations in [first, second] {
            machine.fail_after(Some(operations));
            cuts += u64::from(machine.open_sealed().is_err());
            machine.lose_power(|| rng.random());
        }
        machine.fail_after(None);
        let mut store = machine.open_sealed().unwrap();
        store.check().unwrap();
        assert_eq!(store.vault.read("key-1", 0..100).unwrap()[..], bytes[..100]);
        assert_eq!(store.vault.read("key-1", 1003..3000).unwrap()[..], bytes[1003..]);
        assert!(store.vault.read("key-1", 1002..1003).is_err());
        assert!(
            store.long_lived_keys().unwrap().naming_key[..] == preshared(1).expose_keys()[32..]
        );
        assert!(
            bytes
                .chunks(40)
                .chain(preshared(1).expose_pads().chunks(16))
                .all(|part| !machine.retains(part))
        );
        assert!(matches!(machine.open(), Err(StoreError::Sealed(_))));
    }
    assert!((100..250).contains(&cuts), "the cuts must reach past the last write: {cuts}");
}

#[test]
fn a_name_that_is_filled_again_gets_another_stream() {
    let folder = tempfile::tempdir().unwrap();
    let mut store = Store::open(folder.path(), Some(&file_key(1))).unwrap();
    let fillings = [(); 2].map(|()| {
        store.add_file("key-1", &[0; 440]).and_then(|()| store.commit()).unwrap();
        let cell = fs::read(folder.path().join("vault/key-1")).unwrap();
        assert_eq!(store.vault.read("key-1", 7..433).unwrap()[..], [0; 426]);
        store.erase("key-1", 0..440).and_then(|()| store.commit()).unwrap();
        cell
    });
    assert!(
        fillings[0][..440]
            .chunks(16)
            .zip(fillings[1].chunks(16))
            .all(|(first, second)| first != second)
    );
}

#[test]
fn a_damaged_or_lost_seal_or_salt_is_noticed_and_changes_no_file() {
    let folder = copy_of_fixture("store-v1/bob");
    let key = file_key(1);
    let open = || Store::open(folder.path(), Some(&key)).and_then(|mut store| store.check());
    open().unwrap();
    let vault = || -> BTreeSet<_> {
        folder
            .path()
            .join("vault")
            .read_dir()
            .unwrap()
            .map(|file| fs::read(file.unwrap().path()).unwrap())
            .collect()
    };
    let path = folder.path().join("seal");
    let before = vault();
    let good = fs::read(&path).unwrap();
    for place in 0..good.len() {
        let mut bad = good.clone();
        bad[place] ^= 1;
        for bad in [&bad[..], &good[..place]] {
            fs::write(&path, bad).unwrap();
            assert!(matches!(open(), Err(StoreError::Damaged(_))));
        }
    }
    fs::remove_file(&path).unwrap();
    assert!(matches!(open(), Err(StoreError::Sealed(_))) && !path.exists());
    fs::write(&path, good).unwrap();
    assert!(matches!(Store::open(folder.path(), Some(&file_key(2))), Err(StoreError::Sealed(_))));
    open().unwrap();

    let ledger = || Connection::open(folder.path().join("ledger.sqlite")).unwrap();
    for salt in ["zeroblob(24)", "x'00'", "NULL"] {
        ledger()
            .execute(&format!("UPDATE files SET salt = {salt} WHERE name = 'key-1'"), ())
            .unwrap();
        assert!(matches!(open(), Err(StoreError::Damaged(_))));
    }
    assert!(vault() == before);
}

#[test]
fn a_ledger_from_before_the_sealing_gives_no_wrong_key() {
    let folder = copy_of_fixture("store-v1/bob");
    let old = copy_of_fixture("store-v1/bob");
    let store = Store::open(folder.path(), Some(&file_key(1))).unwrap();
    assert!(store.state.block_eps > 0.0, "old blocks need a bound on their eps");
    drop(store);
    fs::copy(old.path().join("ledger.sqlite"), folder.path().join("ledger.sqlite")).unwrap();
    let error = Store::open(folder.path(), Some(&file_key(1))).err().unwrap();
    assert!(error.to_string().contains("from before its vault was sealed"), "{error}");
}

#[test]
fn an_erasure_in_a_torn_cell_leaves_a_sealed_store_whole() {
    let folder = tempfile::tempdir().unwrap();
    let mut store = Store::open(folder.path(), Some(&file_key(1))).unwrap();
    store.add_file("key-1", &[7; 880]).and_then(|()| store.commit()).unwrap();
    let path = folder.path().join("vault/key-1");
    let mut torn = fs::read(&path).unwrap();
    torn[..256].fill(0);
    fs::write(&path, torn).unwrap();
    store.erase("key-1", 0..440).and_then(|()| store.commit()).unwrap();
    store.vault.check("key-1", 440).unwrap();
    assert_eq!(store.vault.read("key-1", 440..880).unwrap()[..], [7; 440]);
}
