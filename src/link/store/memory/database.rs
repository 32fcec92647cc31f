//! A simulated machine's SQLite database.
//!
//! Compiling statements would take most of a simulation's time. So a connection outlives its
//! process, which loses only its open transaction, and a database is emptied for the next machine.

use std::borrow::Borrow;
use std::cell::RefCell;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use rusqlite::Connection;

use crate::store::State;
use crate::store::ledger::{Handle, Ledger};

const MAX_SPARES: usize = 32;

thread_local!(static SPARES: RefCell<Vec<Arc<Shared>>> = RefCell::default());

pub(super) struct Database(Arc<Shared>);

struct Shared {
    uri: String,
    /// They also keep the database alive between processes.
    idle: Mutex<Vec<Connection>>,
}

struct Lent {
    connection: Option<Connection>,
    owner: Arc<Shared>,
}

impl Database {
    /// It has no tables, or those of a new store.
    pub(super) fn empty() -> Self {
        // A store may outlive its machine.
        let spare = SPARES.with_borrow_mut(|spares| {
            let place = spares.iter().rposition(|spare| Arc::strong_count(spare) == 1)?;
            Some(Self(spares.remove(place)))
        });
        spare.inspect(Self::clear).unwrap_or_else(Self::blank)
    }

    pub(super) fn connect(&self) -> Handle {
        Box::new(self.lend())
    }

    /// Of what has been committed.
    pub(super) fn copy(&self) -> Self {
        let copy = Self::blank();
        let lent = self.lend();
        Borrow::<Connection>::borrow(&lent).execute("VACUUM INTO ?", [&copy.0.uri]).unwrap();
        copy
    }

    fn blank() -> Self {
        static MADE: AtomicU64 = AtomicU64::new(0);
        let uri = format!("file:/{}?vfs=memdb", MADE.fetch_add(1, Ordering::Relaxed));
        Self(Arc::new(Shared { idle: vec![Connection::open(&uri).unwrap()].into(), uri }))
    }

    fn lend(&self) -> Lent {
        let idle = self.0.idle.lock().unwrap().pop();
        let connection = idle.unwrap_or_else(|| Connection::open(&self.0.uri).unwrap());
        Lent { connection: Some(connection), owner: self.0.clone() }
    }

    fn clear(&self) {
        let fill = |ledger: &Ledger, _| crate::store::held::migrate(ledger);
        let ledger = Ledger::new(self.connect(), true, fill).unwrap();
        let tables = "SELECT 'DELETE FROM ' || name FROM sqlite_schema WHERE type = 'table'
                      AND name != 'digest'";
        for sql in ledger.rows(tables, (), |row| row.get::<_, String>(0)).unwrap() {
            ledger.change(&sql, ()).unwrap();
        }
        State::fresh().save(&ledger).and_then(|()| ledger.commit()).unwrap();
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        // It fails only if the thread is ending.
        let _ = SPARES.try_with(|spares| {
            let mut spares = spares.borrow_mut();
            if spares.len() < MAX_SPARES {
                spares.push(self.0.clone());
            }
        });
    }
}

impl Borrow<Connection> for Lent {
    fn borrow(&self) -> &Connection {
        self.connection.as_ref().unwrap()
    }
}

impl Drop for Lent {
    fn drop(&mut self) {
        let connection = self.connection.take().unwrap();
        if !connection.is_autocommit() {
            connection.execute_batch("ROLLBACK").unwrap();
        }
        self.owner.idle.lock().unwrap().push(connection);
    }
}
