//! Stores that are sealed under a key in a file.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;

use crate::crashes::keys_on_disk;
use crate::operations::pair_on_fixture;
use crate::support::*;

fn contents(site: &Site) -> BTreeMap<PathBuf, Vec<u8>> {
    let files = files_under(&site.home.join("store/alice-bob/vault"));
    files.into_iter().map(|path| (path.clone(), fs::read(path).unwrap())).collect()
}

#[test]
fn a_released_store_is_sealed_in_place_and_a_wrong_key_erases_nothing() {
    let mut pair = pair_on_fixture(1);
    pair.alice.seal();
    pair.bob.seal();
    pair.start();
    assert_eq!(pair.stored_bits(), 2952);
    let old = pair.bob.draw(&[]);
    assert_eq!(
        hex::encode(&old[0].bytes),
        "3f0a55bdcec02ed4f2f5fcf25356bb6d3f34222243fadf8dd6702e0b29e3b878"
    );
    pair.distil(3, 50_000, 0.01);
    let held = [old, pair.bob.draw(&["--number", "20"])].concat();
    assert_eq!(keys_on_disk(pair.folder.path(), &held), 0);

    pair.alice.kill();
    let alice = &pair.alice;
    let before = contents(&pair.alice);
    alice.shell("cp seal.key right.key");
    for (slip, cause) in [
        ("head -c 32 /dev/urandom >seal.key", "another key"),
        ("echo >>seal.key", "another key"),
        ("head -c 32 /dev/zero >seal.key", "32 random bytes"),
        (": >seal.key", "32 random bytes"),
        ("rm seal.key", "seal.key"),
    ] {
        alice.shell(slip);
        alice.run(&["serve"]).fails(2, cause);
        alice.shell("cp right.key seal.key");
    }
    alice.configure("\nseal_key", "\n#seal_key");
    alice.run(&["serve"]).fails(2, "needs its seal_key");
    alice.configure("\n#seal_key", "\nseal_key");
    assert!(contents(alice) == before);
    pair.alice.start(&[]);
    pair.alice.collect(&held);
}

#[test]
fn sealed_stores_of_format_version_4_go_on_working() {
    let pair = pair_on_fixture(4);
    assert_eq!(pair.stored_bits(), 4816);
    let keys = pair.bob.draw(&[]);
    assert_eq!(
        hex::encode(&keys[0].bytes),
        "c875a1d03ec5af8e4a9841af754dd94b5fef3716f9279bf0f0b7a82ad23070a8"
    );
    pair.alice.collect(&keys);
    assert_eq!(pair.distil(3, 50_000, 0.01)["batches"], serde_json::json!([2, 3]));
}
