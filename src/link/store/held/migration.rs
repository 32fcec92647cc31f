//! Migrating held keys from format versions 1 and 2, which had a row for each key, to runs.

use prost::Message;
use rusqlite::Row;
use sha2::{Digest, Sha256};
use uuid::Uuid;

use super::run::Run;
use crate::store::ledger::{Ledger, unsigned};
use crate::store::{Result, Span};
use qdistill_core::proto;

/// Each key becomes a run of its own. A damaged one stays damaged, so that the store can still be
/// recovered.
pub(in crate::store) fn migrate(ledger: &Ledger) -> Result<()> {
    for key in ledger.rows("SELECT * FROM held ORDER BY expires", (), |row| Ok(read(row)))? {
        match key {
            Some((id, mut run)) => run.add(ledger, &[id])?,
            None => drop(
                ledger.change("INSERT INTO runs VALUES (NULL, 0, x'', x'', x'', 0, x'')", ())?,
            ),
        }
    }
    ledger.change("DROP TABLE held", ()).map(drop)
}

fn read(row: &Row) -> Option<(Uuid, Run)> {
    let blob = |column: usize| row.get::<_, Vec<u8>>(column).ok();
    let id = blob(0)?;
    let order = blob(1)?;
    let spans = blob(2)?;
    let waiting = unsigned(row, 3).ok()?;
    let expires = unsigned(row, 4).ok()?;
    let numbers = [waiting, expires, order.len() as u64].map(u64::to_le_bytes);
    let digest = Sha256::digest([&id, numbers.as_flattened(), &order, &spans].concat());
    let spans = proto::Spans::decode(&spans[..])
        .ok()
        .filter(|_| blob(5).as_deref() == Some(&digest[..16]))?;
    let mut run =
        Run::new(proto::Order::decode(&order[..]).ok()?, Span::from_wire(spans), 1, expires);
    run.waiting =
        (0..run.waiting.len() as u32).map(|slave| waiting.unbounded_shr(slave) & 1 == 1).collect();
    Some((Uuid::from_slice(&id).ok()?, run))
}
