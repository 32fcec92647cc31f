//! Keys that the peer has requested, held until each named application here has fetched them.
//!
//! The keys of one request are one *run* in the ledger. An index in memory finds each by its ID.

mod migration;
mod run;

use std::collections::{BTreeMap, HashMap};

use uuid::Uuid;

pub(super) use migration::migrate;
use run::Run;

use super::ledger::Ledger;
use super::{Result, Span, Store};
use qdistill_core::proto;

/// Gives each key's run, and its position in that run.
pub(super) type Index = HashMap<Uuid, (i64, u32)>;

/// One call expires no more runs once this many keys have expired.
const MAX_EXPIRING: usize = 4096;

/// Some held keys, with the runs that they are of.
#[derive(Default)]
pub(crate) struct HeldKeys {
    runs: Vec<Run>,
    /// For each key: its ID, the index of its run among these, and its own position in the run.
    keys: Vec<(Uuid, usize, usize)>,
}

/// Held keys that were erased before they were fetched.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Expired {
    /// The keys that were held for applications.
    pub(crate) keys: Vec<Uuid>,
    pub(crate) hop_keys: usize,
}

#[derive(Clone, Copy)]
pub(crate) struct HeldKey<'a> {
    pub(crate) id: Uuid,
    run: &'a Run,
    position: usize,
}

impl HeldKeys {
    pub(crate) fn iter(&self) -> impl ExactSizeIterator<Item = HeldKey<'_>> {
        self.keys.iter().map(|&(id, run, position)| HeldKey { id, run: &self.runs[run], position })
    }
}

impl<'a> HeldKey<'a> {
    pub(crate) fn order(self) -> &'a proto::Order {
        &self.run.order
    }

    pub(crate) fn spans(self) -> impl Iterator<Item = Span> + 'a {
        self.run.spans_of(self.position)
    }

    /// Lists the applications that have yet to fetch it. If only the first to come gets it, it
    /// counts as its first slave's.
    pub(crate) fn awaited_by(self) -> impl Iterator<Item = &'a String> {
        let slaves = self.run.slaves().iter().enumerate();
        slaves
            .filter(move |&(slave, _)| self.run.awaits(self.position, slave))
            .map(|(_, name)| name)
    }
}

/// Builds the index. Damage shows only in [`Store::check`], so that a damaged store can be opened
/// to be recovered.
pub(super) fn read_index(ledger: &Ledger) -> Result<Index> {
    let mut index = Index::new();
    for run in numbers(ledger)?.into_iter().filter_map(|number| Run::load(ledger, number).ok()) {
        let ids = run.ids(ledger).unwrap_or_default().into_iter().zip(0..);
        index.extend(
            ids.filter(|&(_, key)| run.is_awaited(key as usize))
                .map(|(id, key)| (id, (run.number, key))),
        );
    }
    Ok(index)
}

fn numbers(ledger: &Ledger) -> Result<Vec<i64>> {
    ledger.rows("SELECT number FROM runs", (), |row| row.get(0))
}

impl Store {
    /// Holds the keys of a request, whose `spans` have just been taken from the key pool.
    pub(crate) fn hold(
        &mut self,
        order: proto::Order,
        spans: Vec<Span>,
        ids: &[Uuid],
        expires: u64,
    ) -> Result<()> {
        let mut run = Run::new(order, spans, ids.len(), expires);
        run.slaves()
            .iter()
            .try_for_each(|slave| self.count_uncollected(slave, ids.len() as i64))?;
        run.add(&self.ledger, ids)?;
        self.held_index.extend(ids.iter().zip(0..).map(|(&id, key)| (id, (run.number, key))));
        Ok(())
    }

    /// Gives those of these keys that are held and have not expired by `now`, in the same order.
    pub(crate) fn held(&self, ids: &[Uuid], now: u64) -> Result<HeldKeys> {
        let mut held = HeldKeys::default();
        let mut loaded = BTreeMap::new();
        for (&id, &(number, key)) in ids.iter().filter_map(|id| self.held_index.get_key_value(id)) {
            let run = *loaded.entry(number).or_insert(held.runs.len());
            if run == held.runs.len() {
                held.runs.push(Run::load(&self.ledger, number)?);
            }
            held.keys.extend((held.runs[run].expires > now).then_some((id, run, key as usize)));
        }
        Ok(held)
    }

    /// Records that `slave` has fetched these keys.
    pub(crate) fn hand_out(&mut self, keys: HeldKeys, slave: &str) -> Result<()> {
        self.is_serving = true;
        self.release(keys, |order, other| order.first_come || other == slave)
    }

    pub(super) fn check_held(&self) -> Result<()> {
        let check = |number| Run::load(&self.ledger, number)?.ids(&self.ledger).map(drop);
        numbers(&self.ledger)?.into_iter().try_for_each(check)
    }

    /// Erases keys whose time is up, a bounded number a call.
    pub(crate) fn expire_held(&mut self, now: u64) -> Result<Expired> {
        let sql = "SELECT number FROM runs WHERE expires <= ? ORDER BY expires LIMIT ?";
        let mut expired = HeldKeys::default();
        for number in self.ledger.rows(sql, [now as i64, MAX_EXPIRING as i64], |row| row.get(0))? {
            let run = Run::load(&self.ledger, number)?;
            let position = expired.runs.len();
            let ids = run.ids(&self.ledger)?.into_iter().enumerate();
            expired.keys.extend(
                ids.filter(|&(key, _)| run.is_awaited(key)).map(|(key, id)| (id, position, key)),
            );
            expired.runs.push(run);
            if expired.keys.len() >= MAX_EXPIRING {
                break;
            }
        }
        let keys: Vec<Uuid> =
            expired.iter().filter(|key| !key.order().transit).map(|key| key.id).collect();
        let hop_keys = expired.keys.len() - keys.len();
        self.release(expired, |_, _| true)?;
        Ok(Expired { keys, hop_keys })
    }

    pub(crate) fn uncollected(&self, application: &str) -> Result<u64> {
        self.ledger.count("SELECT keys FROM uncollected WHERE application = ?", [application])
    }

    pub(crate) fn all_uncollected(&self) -> Result<u64> {
        self.ledger.count("SELECT sum(keys) FROM uncollected", ())
    }

    /// Strikes the `done` applications off some keys, and erases those that no other awaits.
    fn release(
        &mut self,
        held: HeldKeys,
        done: impl Fn(&proto::Order, &str) -> bool,
    ) -> Result<()> {
        let HeldKeys { mut runs, keys } = held;
        let mut struck: Vec<Vec<i64>> =
            runs.iter().map(|run| vec![0; run.slaves().len()]).collect();
        let mut spent = Vec::new();
        for (id, position, key) in keys {
            let run = &mut runs[position];
            let slaves = struck[position].len();
            for (slave, count) in struck[position].iter_mut().enumerate() {
                if run.awaits(key, slave) && done(&run.order, &run.slaves()[slave]) {
                    run.waiting.flip(key * slaves + slave);
                    *count += 1;
                }
            }
            if !run.is_awaited(key) && self.held_index.remove(&id).is_some() {
                spent.extend(run.spans_of(key));
            }
        }
        for (run, counts) in runs.iter_mut().zip(struck) {
            for (slave, count) in run.slaves().iter().zip(counts).filter(|&(_, count)| count > 0) {
                self.count_uncollected(slave, -count)?;
            }
            let moved = run.save_or_shrink(&self.ledger)?.into_iter().zip(0..);
            self.held_index.extend(moved.map(|(id, key)| (id, (run.number, key))));
        }
        // Keys may be fetched in any order, and neighbours share the vault's cells.
        spent.sort_unstable_by_key(|span| (span.block, span.offset));
        self.erase_spans(&Span::joined(spent.into_iter()))
    }

    fn count_uncollected(&self, application: &str, change: i64) -> Result<()> {
        let sql =
            "INSERT INTO uncollected VALUES (?1, ?2) ON CONFLICT DO UPDATE SET keys = keys + ?2";
        self.ledger.change(sql, (application, change)).map(drop)
    }
}
