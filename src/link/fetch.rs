//! Handing held keys to the applications that they were drawn for, once each.

use std::collections::HashSet;

use uuid::Uuid;

use super::limits::{MAX_KEYS, MAX_REQUEST_BITS};
use super::{Action, Delivery, Key, Link, Record, Refusal, Result};
use crate::store::HeldKey;

type Verdict<T> = std::result::Result<T, Refusal>;

impl Link {
    /// All of the keys, or none.
    pub(super) fn fetch(
        &mut self,
        caller: &str,
        master: &str,
        ids: &[Uuid],
    ) -> Result<Verdict<Vec<Key>>> {
        let held = match self.find_all(caller, master, ids)? {
            Ok(held) => held,
            Err(refusal) => return Ok(Err(refusal)),
        };
        let mut keys = Vec::with_capacity(held.len());
        for key in held {
            keys.push(Key { id: key.id, bytes: self.store.read_spans(&key.spans)? });
            self.store.release(key, |slave| slave == caller)?;
        }
        self.actions.push(Action::Record(Record::Fetch(Delivery::new(
            caller,
            &[master.into()],
            &keys,
        ))));
        Ok(Ok(keys))
    }

    fn find_all(&self, caller: &str, master: &str, ids: &[Uuid]) -> Result<Verdict<Vec<HeldKey>>> {
        let invalid = |rule: String| Ok(Err(Refusal::Invalid(rule)));
        if !(1..=MAX_KEYS).contains(&(ids.len() as u64)) {
            return invalid(format!("a request must name 1 to {MAX_KEYS} keys"));
        }
        if ids.iter().collect::<HashSet<_>>().len() != ids.len() {
            return invalid("a key ID is named twice".into());
        }
        let mut keys = Vec::new();
        for id in ids {
            keys.extend(self.store.held(*id)?.filter(|key| key.expires > self.now.wall_ms));
        }
        let is_callers = |key: &HeldKey| {
            key.order.master == master && key.order.slaves.iter().any(|s| s == caller)
        };
        if !keys.iter().all(is_callers) {
            return Ok(Err(Refusal::NotYourKey));
        }
        if keys.len() != ids.len()
            || !keys.iter().all(|key| key.awaited_by().any(|slave| slave == caller))
        {
            return Ok(Err(Refusal::KeyNotFound));
        }
        if keys.iter().map(|key| 8 * u64::from(key.order.size_bytes)).sum::<u64>()
            > MAX_REQUEST_BITS
        {
            return invalid(format!("one request may take at most {MAX_REQUEST_BITS} bits of key"));
        }
        Ok(Ok(keys))
    }
}
