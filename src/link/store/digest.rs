//! The ledger's checksum. SQLite checks the structure of its pages, but not what they hold.
//!
//! The digest is the sum of a hash of each row. Triggers keep it within every transaction. They are
//! made from the tables that the ledger has, so no table or column can be left out.

use rusqlite::functions::FunctionFlags;
use rusqlite::types::ValueRef;
use rusqlite::{Connection, Row};
use sha2::{Digest, Sha256};

use super::{Damage, Result, StoreError};

/// A table, and the columns that stand for each of its rows.
struct Table {
    name: String,
    columns: Vec<String>,
}

/// Makes the digest afresh, and so accepts what the ledger holds now as intact.
pub(super) fn reset(ledger: &Connection) -> Result<()> {
    let sums = (sum_of_definitions(ledger)?, sum_of_rows(ledger)?);
    ledger.execute("DELETE FROM digest", ())?;
    ledger.execute("INSERT INTO digest VALUES (?, ?)", sums)?;
    Ok(())
}

/// Reads the whole ledger, and fails if it is not as it was written.
pub(super) fn check(ledger: &Connection) -> Result<()> {
    let mut statement = ledger.prepare_cached("SELECT tables, content FROM digest")?;
    let (definitions, rows): (i64, i64) = statement.query_row((), |row| row.try_into())?;
    if definitions != sum_of_definitions(ledger)? || rows != sum_of_rows(ledger)? {
        return Err(StoreError::Damaged(Damage::LedgerChecksum));
    }
    Ok(())
}

/// Has every later change on this connection update the digest.
pub(super) fn follow_changes(ledger: &Connection) -> Result<()> {
    if ledger.prepare_cached("SELECT 1 FROM sqlite_temp_schema")?.exists(())? {
        return Ok(());
    }
    // Its arguments are the sum so far, 1 or -1, and then the row.
    ledger.create_scalar_function("tally", -1, FunctionFlags::SQLITE_UTF8, |call| {
        let sum: i64 = call.get(0)?;
        let sign: i64 = call.get(1)?;
        let hash = hash((2..call.len()).map(|position| call.get_raw(position)));
        Ok(sum.wrapping_add(hash.wrapping_mul(sign)))
    })?;
    // Without recursive triggers, the row that a REPLACE removes would fire none.
    ledger.execute_batch("PRAGMA temp_store = MEMORY; PRAGMA recursive_triggers = ON")?;
    for table in tables(ledger)? {
        let name = &table.name;
        let removed = format!("tally(content, -1, {})", table.values("OLD"));
        let added = |sum: &str| format!("tally({sum}, 1, {})", table.values("NEW"));
        let sums = [
            ("INSERT", added("content")),
            ("UPDATE", added(&removed)),
            ("DELETE", removed.clone()),
        ];
        for (change, sum) in sums {
            ledger.execute_batch(&format!(
                "CREATE TEMP TRIGGER \"{name}_{change}\" AFTER {change} ON main.\"{name}\"
                 BEGIN UPDATE digest SET content = {sum}; END"
            ))?;
        }
    }
    Ok(())
}

impl Table {
    /// Lists the values that are hashed of the row that SQL knows as `row`.
    fn values(&self, row: &str) -> String {
        let columns = self.columns.iter().map(|column| format!(", {row}.\"{column}\""));
        format!("'{}'{}", self.name, columns.collect::<String>())
    }
}

/// Lists all tables but the two that have one row. A row that has a checksum of its own is
/// represented by its key and that checksum.
fn tables(ledger: &Connection) -> Result<Vec<Table>> {
    let mut statement = ledger.prepare_cached(
        "SELECT t.name, c.name FROM sqlite_schema AS t, pragma_table_info(t.name) AS c
         WHERE t.type = 'table' AND t.name NOT IN ('digest', 'state') ORDER BY t.name, c.cid",
    )?;
    let mut tables: Vec<Table> = Vec::new();
    for names in statement.query_map((), |row| <(String, String)>::try_from(row))? {
        let (name, column) = names?;
        match tables.last_mut().filter(|table| table.name == name) {
            Some(table) => table.columns.push(column),
            None => tables.push(Table { name, columns: vec![column] }),
        }
    }
    for Table { columns, .. } in &mut tables {
        if columns.last().is_some_and(|column| column == "checksum") {
            *columns = vec![columns[0].clone(), "checksum".into()];
        }
    }
    Ok(tables)
}

fn sum_of_definitions(ledger: &Connection) -> Result<i64> {
    sum(ledger, "SELECT type, name, tbl_name, sql FROM sqlite_schema")
}

fn sum_of_rows(ledger: &Connection) -> Result<i64> {
    tables(ledger)?.iter().try_fold(0, |total: i64, table| {
        let query = format!("SELECT {} FROM \"{}\" AS t", table.values("t"), table.name);
        Ok(total.wrapping_add(sum(ledger, &query)?))
    })
}

fn sum(ledger: &Connection, query: &str) -> Result<i64> {
    let mut statement = ledger.prepare_cached(query)?;
    let width = statement.column_count();
    let hash_of =
        |row: &Row| Ok(hash((0..width).filter_map(|position| row.get_ref(position).ok())));
    let mut hashes = statement.query_map((), hash_of)?;
    hashes.try_fold(0, |total: i64, hash| Ok(total.wrapping_add(hash?)))
}

fn hash<'a>(values: impl Iterator<Item = ValueRef<'a>>) -> i64 {
    let mut digest = Sha256::new();
    for value in values {
        let (kind, word, bytes): (u8, u64, &[u8]) = match value {
            ValueRef::Null => (0, 0, &[]),
            ValueRef::Integer(number) => (1, number as u64, &[]),
            ValueRef::Real(number) => (2, number.to_bits(), &[]),
            ValueRef::Text(bytes) => (3, bytes.len() as u64, bytes),
            ValueRef::Blob(bytes) => (4, bytes.len() as u64, bytes),
        };
        digest.update([kind]);
        digest.update(word.to_le_bytes());
        digest.update(bytes);
    }
    i64::from_le_bytes(digest.finalize().as_chunks().0[0])
}
