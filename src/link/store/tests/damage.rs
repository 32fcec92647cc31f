//! Damage to the ledger is found when the store is opened, and is called damage.

use std::fs;

use rand::{RngExt, SeedableRng};
use rusqlite::types::Value;

use super::*;

/// Every definition and row of a ledger, read without any of the store's code.
fn dump(ledger: &Path) -> Vec<String> {
    let ledger = Connection::open(ledger).unwrap();
    let rows_of = |query: &str| -> Vec<Vec<Value>> {
        let mut statement = ledger.prepare(query).unwrap();
        let width = statement.column_count();
        let rows = statement.query_map((), |row| (0..width).map(|place| row.get(place)).collect());
        rows.unwrap().map(|row| row.unwrap()).collect()
    };
    let mut lines = Vec::new();
    for definition in rows_of("SELECT type, name, sql FROM sqlite_schema") {
        lines.push(format!("{definition:?}"));
        if let [Value::Text(kind), Value::Text(name), _] = &definition[..]
            && kind == "table"
        {
            lines.push(format!("{:?}", rows_of(&format!("SELECT * FROM {name}"))));
        }
    }
    lines
}

/// A migrated store with a block, pads, a held key and a batch.
fn whole_store() -> tempfile::TempDir {
    let folder = copy_of_fixture("store-v2/bob");
    let mut store = Store::open(folder.path(), None).unwrap();
    store.spend_next_pad(Role::Bob).unwrap();
    store.commit().unwrap();
    folder
}

fn start(folder: &Path) -> Result<()> {
    loop {
        match Store::open(folder, None) {
            // Another test's child process shares the lock from its fork until its exec.
            Err(StoreError::Locked) => std::thread::yield_now(),
            opened => return opened?.check(),
        }
    }
}

#[test]
fn a_flipped_bit_of_the_ledger_is_called_damage_or_changes_nothing() {
    let folder = whole_store();
    let path = folder.path().join("ledger.sqlite");
    let whole = fs::read(&path).unwrap();
    let content = dump(&path);
    let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(1);
    // Most of the file is unused. So beside the header, the bytes that are not zero are sampled.
    let places = (0..whole.len()).filter(|&place| whole[place] != 0 || place < 100);
    let places: Vec<usize> = places.filter(|&place| place < 100 || place % 37 == 0).collect();
    let mut found = 0;
    for &place in &places {
        let mut flipped = whole.clone();
        flipped[place] ^= 1 << rng.random_range(0..8);
        fs::write(&path, flipped).unwrap();
        match start(folder.path()) {
            Ok(()) => assert!(dump(&path) == content, "byte {place} changed the ledger unnoticed"),
            Err(error) => {
                assert!(error.to_string().contains("damaged"), "byte {place}: {error}");
                found += 1;
            }
        }
    }
    assert!(found > places.len() / 3, "{found} of {}", places.len());
    fs::write(&path, whole).unwrap();
    start(folder.path()).expect("a damaged ledger had something erased");
}

#[test]
fn a_change_to_any_number_of_the_ledger_is_found_before_anything_is_erased() {
    let folder = whole_store();
    let path = folder.path().join("ledger.sqlite");
    let whole = fs::read(&path).unwrap();
    let list = "SELECT t.name, c.name FROM sqlite_schema AS t, pragma_table_info(t.name) AS c
                WHERE t.type = 'table' AND c.type = 'INTEGER' AND t.name != 'state'";
    let columns: Vec<(String, String)> = {
        let ledger = Connection::open(&path).unwrap();
        let mut statement = ledger.prepare(list).unwrap();
        statement.query_map((), |row| row.try_into()).unwrap().map(|row| row.unwrap()).collect()
    };
    let mut changed = Vec::new();
    for (table, column) in columns {
        fs::write(&path, &whole).unwrap();
        let change = format!("UPDATE {table} SET \"{column}\" = ifnull(\"{column}\", 0) + 64");
        if Connection::open(&path).unwrap().execute(&change, ()).unwrap() > 0 {
            assert!(matches!(start(folder.path()), Err(StoreError::Damaged(_))), "{change}");
            changed.push(format!("{table}.{column}"));
        }
    }
    for column in ["blocks.bytes", "erasures.start", "files.label", "pads.next", "spent.last"] {
        assert!(changed.iter().any(|changed| changed == column), "{column}");
    }
    fs::write(&path, whole).unwrap();
    start(folder.path()).unwrap();
}

#[test]
fn a_block_that_was_damaged_before_its_migration_is_found_too() {
    let folder = copy_of_fixture("store-v2/bob");
    let ledger = Connection::open(folder.path().join("ledger.sqlite")).unwrap();
    ledger.execute("UPDATE blocks SET bytes = bytes - 1 WHERE number = 1", ()).unwrap();
    drop(ledger);
    assert!(matches!(start(folder.path()), Err(StoreError::Damaged(_))));
}
