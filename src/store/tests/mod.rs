mod sealing;

use std::fs;
use std::os::unix::fs::{DirEntryExt, PermissionsExt};

use super::*;
use crate::entropy::Seeded;
use crate::events::{Form, Raw, Unpacker};
use crate::protocol::{Fingerprint, MAX_FINGERPRINTS, PadName, Refill, Role};

fn preshared(seed: u64) -> Preshared {
    Preshared::generate(40, &*Seeded::shared(seed)).unwrap()
}

fn queue(store: &mut Store, number: u64, bits: usize) -> Raw {
    let secret = || Raw::from(Seeded::shared(number).bits(bits).unwrap());
    let batch = QueuedBatch::new(number, secret().shape(), bits.div_ceil(8), 1);
    store.queue_batch(batch, secret(), Keeping::OnDisk).unwrap();
    secret()
}

/// In pieces that fit no cell.
fn create(vault: &mut Vault, name: &str, bytes: &[u8]) -> Result<()> {
    vault.create(name, bytes.len(), |sink| bytes.chunks(333).for_each(sink))
}

fn order(slaves: &[&str]) -> crate::proto::Order {
    let slaves = slaves.iter().map(|&slave| slave.into()).collect();
    crate::proto::Order { slaves, size_bytes: 32, ..Default::default() }
}

fn copy_of_fixture(name: &str) -> tempfile::TempDir {
    let (folder, fixture) = (
        tempfile::tempdir().unwrap(),
        format!("{}/tests/fixtures/{name}/.", env!("CARGO_MANIFEST_DIR")),
    );
    assert!(
        std::process::Command::new("cp")
            .args(["-R", &fixture])
            .arg(folder.path())
            .status()
            .unwrap()
            .success()
    );
    folder
}

fn error_of(folder: &Path) -> String {
    Store::open(folder, None).err().expect("it opened").to_string()
}

#[test]
fn only_committed_changes_survive_and_files_are_private() {
    let folder = tempfile::tempdir().unwrap();
    let mut store = Store::open(folder.path(), None).unwrap();
    let kept = queue(&mut store, 1, 9001);
    store.commit().unwrap();
    queue(&mut store, 2, 100);
    for entry in fs::read_dir(folder.path())
        .unwrap()
        .chain(fs::read_dir(folder.path().join("vault")).unwrap())
    {
        assert_eq!(entry.unwrap().metadata().unwrap().permissions().mode() & 0o077, 0);
    }
    drop(store);

    let mut store = Store::open(folder.path(), None).unwrap();
    assert_eq!(store.settle_copy().unwrap(), None);
    assert_eq!((store.queued_batches().unwrap().len(), store.vault.list().unwrap().len()), (1, 1));
    assert_eq!(store.take_batch(1).unwrap().to_packed()[..], kept.to_packed()[..]);
    store.commit().unwrap();
    assert!(store.vault.list().unwrap().is_empty());
}

#[test]
fn a_spent_file_is_zeroed_and_then_reused_or_removed() {
    let folder = tempfile::tempdir().unwrap();
    let files = || -> Vec<_> {
        let entries =
            fs::read_dir(folder.path().join("vault")).unwrap().map(|entry| entry.unwrap());
        entries.map(|entry| (entry.ino(), fs::read(entry.path()).unwrap())).collect()
    };
    let mut store = Store::open(folder.path(), None).unwrap();
    let mut inodes = HashSet::new();
    for (number, bits) in (1..).zip([100_000, 100_000, 93_000, 100_000]) {
        let queued = queue(&mut store, number, bits);
        store.commit().unwrap();
        assert_eq!(store.take_batch(number).unwrap().to_packed()[..], queued.to_packed()[..]);
        store.commit().unwrap();
        let [(inode, bytes)] = &files()[..] else { panic!("there is not exactly one file") };
        assert_eq!(*bytes, vec![0; (bits / 8).div_ceil(440) * 512]);
        inodes.insert(*inode);
    }
    assert_eq!(inodes.len(), 1);
    store.tidy().unwrap();
    assert_eq!(files(), []);
}

#[test]
fn a_spare_file_replaces_no_live_one_and_keeps_no_secret_past_a_crash() {
    let folder = tempfile::tempdir().unwrap();
    let vault = folder.path().join("vault");
    let mut store = Store::open(folder.path(), None).unwrap();
    for name in ["a", "b", "c"] {
        create(&mut store.vault, name, &[7; 100]).unwrap();
    }
    for name in ["b", "c"] {
        store.vault.shred(name).unwrap();
    }
    // The name of a spare is free, whatever the length.
    create(&mut store.vault, "b", &[8; 5000]).unwrap();
    assert_eq!(store.vault.read("b", 0..5000).unwrap()[..], [8; 5000]);
    assert!(create(&mut store.vault, "a", &[9; 100]).is_err());
    assert_eq!(store.vault.read("a", 0..100).unwrap()[..], [7; 100]);
    drop(store);

    // The ledger knows none of these files, as when a rename or a commit was lost.
    let witness = folder.path().join("witness");
    fs::hard_link(vault.join("b"), &witness).unwrap();
    let _store = Store::open(folder.path(), None).unwrap();
    assert_eq!(fs::read_dir(vault).unwrap().count(), 0);
    assert_eq!(fs::read(witness).unwrap(), [0; 12 * 512]);
}

#[test]
fn a_ledger_that_was_put_back_is_noticed_as_a_copy() {
    let folder = tempfile::tempdir().unwrap();
    assert_eq!(Store::open(folder.path(), None).unwrap().settle_copy().unwrap(), None);
    let (ledger, copy) = (folder.path().join("ledger.sqlite"), folder.path().join("copy"));
    fs::copy(&ledger, &copy).unwrap();
    fs::rename(copy, ledger).unwrap();
    for expected in [Some(0), None] {
        assert_eq!(Store::open(folder.path(), None).unwrap().settle_copy().unwrap(), expected);
    }
}

#[test]
fn file_commands_that_change_no_content_are_no_copy_but_a_restore_in_place_is() {
    let folder = tempfile::tempdir().unwrap();
    let shell = |script: &str| {
        let mut command = std::process::Command::new("sh");
        assert!(
            command.args(["-ec", script]).current_dir(folder.path()).status().unwrap().success()
        );
    };
    let open = || Store::open(&folder.path().join("store"), None).unwrap();
    let serve = |store: &mut Store| {
        let ids = [uuid::Uuid::max()];
        store.expire_held(5).unwrap();
        store.hold(order(&["a", "b"]), Vec::new(), &ids, 5).unwrap();
        store.hand_out(store.held(&ids, 0).unwrap(), "a").unwrap();
        store.commit().unwrap();
    };
    for (script, erased) in [
        (
            "chmod -R u+w store; chown -R $(id -u) store; touch store/*; mv store x; mv x store",
            None,
        ),
        ("cp -pR backup/. store", Some(1)),
        ("rm store/served-*; cp -pR backup/. store", Some(1)),
        ("cp -pR store copy; rm -r store; mv copy store", Some(1)),
    ] {
        let mut store = open();
        store.settle_copy().unwrap();
        serve(&mut store);
        drop(store);
        shell("rm -rf backup; cp -pR store backup");
        let mut store = open();
        assert_eq!(store.settle_copy().unwrap(), None);
        serve(&mut store);
        drop(store);
        shell(script);
        assert_eq!(open().settle_copy().unwrap(), erased, "{script}");
    }
}

#[test]
fn a_second_process_a_newer_format_and_a_lost_ledger_are_refused() {
    let folder = tempfile::tempdir().unwrap();
    let mut store = Store::open(folder.path(), None).unwrap();
    store.install_pool(&preshared(1)).unwrap();
    store.commit().unwrap();
    assert!(error_of(folder.path()).contains("in use by another"));
    drop(store);

    let ledger = folder.path().join("ledger.sqlite");
    Connection::open(&ledger).unwrap().pragma_update(None, "user_version", 5).unwrap();
    let before = fs::read(&ledger).unwrap();
    assert!(error_of(folder.path()).contains("format version 5"));
    assert_eq!(fs::read(&ledger).unwrap(), before);

    fs::write(&ledger, vec![0x5a; before.len()]).unwrap();
    assert!(error_of(folder.path()).contains("damaged"));
    fs::remove_file(&ledger).unwrap();
    assert!(error_of(folder.path()).contains("ledger is gone"));
    assert_eq!(fs::read_dir(folder.path().join("vault")).unwrap().count(), 2);
}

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

#[test]
fn spent_numbers_match_a_plain_set_and_are_kept_as_runs() {
    let machine = memory::Machine::new();
    let mut store = machine.open().unwrap();
    let top = i64::MAX as u64;
    let order: Vec<u64> = (0..31).map(|i| i * 12 % 31).chain([top, top - 1]).collect();
    for (done, &number) in order.iter().enumerate() {
        queue(&mut store, number, 8);
        store.spend_batch(number).unwrap();
        for &other in &order {
            assert_eq!(store.is_spent(other).unwrap(), order[..=done].contains(&other));
        }
    }
    assert_eq!(store.ledger.count("SELECT count(*) FROM spent", ()).unwrap(), 2);
}

#[test]
fn pads_only_advance_and_a_preshared_key_serves_once() {
    let machine = memory::Machine::new();
    let mut store = machine.open().unwrap();
    store.install_pool(&preshared(1)).unwrap();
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
    assert_eq!(Role::BOTH.map(|side| pads::count(&store.ledger, side).unwrap()), [42, 2]);

    store.install_pool(&preshared(2)).unwrap();
    store.commit().unwrap();
    assert!(!machine.retains(&preshared(1).expose_keys()[..16]));
    assert!(!machine.retains(&preshared(1).expose_pads()[..16]));
    assert!(matches!(store.install_pool(&preshared(1)), Err(StoreError::PresharedReused)));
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

#[test]
fn an_altered_ledger_row_is_noticed() {
    let machine = memory::Machine::new();
    let mut store = machine.open().unwrap();
    let ids = [uuid::Uuid::max()];
    store.hold(order(&["a", "b"]), vec![Span { block: 1, offset: 2, len: 32 }], &ids, 5).unwrap();
    store.commit().unwrap();
    for change in [
        "runs SET waiting = x'80'",
        "runs SET expires = 6",
        "runs SET spans = x'0a0101120103'",
        "run_ids SET ids = zeroblob(16)",
    ] {
        assert_eq!(store.held(&ids, 0).unwrap().iter().flat_map(HeldKey::awaited_by).count(), 2);
        store.ledger.change(&format!("UPDATE {change}"), ()).unwrap();
        assert!(
            change.starts_with("run_ids")
                || matches!(store.held(&ids, 0), Err(StoreError::Damaged(_)))
        );
        assert!(matches!(store.check(), Err(StoreError::Damaged(_))));
        store = {
            drop(store);
            machine.open().unwrap()
        };
    }
    store
        .ledger
        .change("UPDATE state SET json = replace(json, '\"serial\":0', '\"serial\":9')", ())
        .unwrap();
    store.ledger.commit().unwrap();
    assert!(matches!(machine.open(), Err(StoreError::Damaged(_))));
}

#[test]
fn batches_of_events_come_back_in_either_form_and_leave_no_file() {
    let mut store = memory::Machine::new().open().unwrap();
    let long =
        [&[0, 0x80, 0x80, 0x80, 2][..], &Seeded::shared(1).bits(1 << 24).unwrap().to_packed()]
            .concat();
    let cases = [(vec![], None), (vec![3, 1, 0x80], Some(9)), (long, None)];
    let ways = [
        (Keeping::OnDisk, true),
        (Keeping::OnDisk, false),
        (Keeping::Both, false),
        (Keeping::InMemory, false),
    ];
    let all = cases.iter().flat_map(|case| ways.map(|way| (case, way)));
    for (number, ((runs, rows), (keeping, is_old))) in (1..).zip(all) {
        let raw = || {
            let mut unpacker = Unpacker::new(Form::Runs, None);
            unpacker.push(runs).unwrap();
            Raw::Events(unpacker.finish(false, *rows).unwrap())
        };
        let batch = QueuedBatch::new(
            number,
            raw().shape(),
            if is_old { runs.len() } else { raw().packed_len() },
            1,
        );
        if is_old {
            // Format version 1 kept the runs as they came.
            let bytes = crate::bits::Bits::from_packed(runs, 8 * runs.len()).unwrap();
            store.queue_batch(batch, bytes.into(), keeping).unwrap();
            store.ledger.change("UPDATE batches SET by_position = by_position & 1", ()).unwrap();
        } else {
            store.queue_batch(batch, raw(), keeping).unwrap();
        }
        store.commit().unwrap();
        assert_eq!(
            store.vault.list().unwrap().is_empty(),
            runs.is_empty() || keeping == Keeping::InMemory
        );
        let taken = store.take_batch(number).unwrap();
        assert!(taken.shape() == raw().shape() && taken.to_packed() == raw().to_packed());
        store.commit().unwrap();
        assert!(store.vault.list().unwrap().is_empty() && store.in_memory.is_empty());
    }
}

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
    assert_eq!((store.held(&ids, 5).unwrap().iter().len(), store.expire_held(4).unwrap()), (0, 0));
    assert_eq!((store.expire_held(5).unwrap(), store.all_uncollected().unwrap()), (8, 0));
    store.commit().unwrap();
    assert!(store.vault.list().unwrap().is_empty() && store.held_places.is_empty());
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

#[test]
fn a_damaged_key_of_format_version_1_stays_damaged_until_the_store_is_recovered() {
    let folder = copy_of_fixture("store-v1/bob");
    let ledger = Connection::open(folder.path().join("ledger.sqlite")).unwrap();
    assert_eq!(ledger.execute("UPDATE held SET expires = 1", ()).unwrap(), 1);
    drop(ledger);
    let mut store = Store::open(folder.path(), None).unwrap();
    assert!(matches!(store.check(), Err(StoreError::Damaged(_))));
    store.recover().and_then(|()| store.commit()).and_then(|()| store.check()).unwrap();
}

#[test]
fn only_the_latest_fingerprints_are_kept() {
    let mut store = memory::Machine::new().open().unwrap();
    let all: Vec<_> =
        (0..300).map(|n| Fingerprint { block: n.into(), marks: vec![n, 999] }).collect();
    all.iter().for_each(|fingerprint| store.add_fingerprint(fingerprint).unwrap());
    assert_eq!(store.fingerprints().unwrap(), all[300 - MAX_FINGERPRINTS..]);
}

#[test]
fn format_version_1_opens_whole() {
    use sha2::Digest;
    let folder = copy_of_fixture("store-v1/bob");
    let mut store = Store::open(folder.path(), None).unwrap();
    assert_eq!(
        (store.stored_bytes(), store.pads_left(Role::Alice), store.state.blocks_ok),
        (369, 16, 1)
    );
    let held = store.held(&["6172a138-1450-4bd0-9f7f-a9b26c6ef8bb".parse().unwrap()], 0).unwrap();
    let spans: Vec<_> = held.iter().flat_map(HeldKey::spans).collect();
    assert_eq!(
        hex::encode(&*store.read_spans(&spans).unwrap()),
        "d3a340fb5768b6158cc283ade0e185810f42d637f931c4de944ddf7fadf4901f"
    );
    let crate::events::Raw::Sifted(batch) = store.take_batch(2).unwrap() else {
        panic!("it holds sifted bits")
    };
    assert_eq!(
        hex::encode(sha2::Sha256::digest(&*batch.to_packed())),
        "fd82f5784700b6220871ce0ada84da1379d83990029b25cc900bfaed7c60fd2d"
    );
}
