//! Queued and spent batches, and the fingerprints of blocks.

use super::*;
use qdistill_core::events::{Form, Unpacker};
use qdistill_core::protocol::{MAX_FINGERPRINTS, ReplayFingerprint};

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
            let bytes = qdistill_core::bits::Bits::from_packed(runs, 8 * runs.len()).unwrap();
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
fn only_the_latest_fingerprints_are_kept() {
    let mut store = memory::Machine::new().open().unwrap();
    let all: Vec<_> =
        (0..300).map(|n| ReplayFingerprint { block: n.into(), marks: vec![n, 999] }).collect();
    all.iter().for_each(|fingerprint| store.add_fingerprint(fingerprint).unwrap());
    assert_eq!(store.fingerprints().unwrap(), all[300 - MAX_FINGERPRINTS..]);
}

#[test]
fn numbers_with_gaps_keep_the_ledger_bounded_and_none_is_ever_free_again() {
    let mut store = memory::Machine::new().open().unwrap();
    let numbers = (0..40_000).map(|batch| 1_800_000_000 + 5 * batch);
    for number in numbers.clone() {
        let raw = Raw::from(qdistill_core::bits::Bits::zeros(8));
        store
            .queue_batch(QueuedBatch::new(number, raw.shape(), 1, 1), raw, Keeping::InMemory)
            .unwrap();
        store.spend_batch(number).unwrap();
    }
    assert!(store.ledger.count("SELECT count(*) FROM spent", ()).unwrap() < 34_000);
    assert!(numbers.clone().all(|number| store.is_spent(number).unwrap()));
    assert!(numbers.skip(10_000).step_by(100).all(|number| !store.is_spent(number + 1).unwrap()));
}
