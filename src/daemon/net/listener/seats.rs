//! Shares a listener's connections among certificates.

use std::collections::HashMap;

use tokio::task::Id;

/// One certificate alone may take every seat. Once none is free, the certificate with the most
/// gives one up to any that has at least two fewer.
pub(super) struct Seats<T> {
    limit: usize,
    /// By fingerprint, oldest first.
    held: HashMap<String, Vec<(Id, T)>>,
    holders: HashMap<Id, String>,
}

pub(super) enum Offer<T> {
    Free,
    /// This connection has lost its seat to the newcomer.
    TakenFrom(T),
    None,
}

impl<T> Seats<T> {
    pub(super) fn new(limit: usize) -> Self {
        Self { limit, held: HashMap::new(), holders: HashMap::new() }
    }

    pub(super) fn make_room(&mut self, fingerprint: &str) -> Offer<T> {
        if self.taken() < self.limit {
            return Offer::Free;
        }
        let own = self.held.get(fingerprint).map_or(0, Vec::len);
        let most = self.held.values_mut().max_by_key(|seats| seats.len());
        let Some((task, loser)) = most.filter(|seats| seats.len() > own + 1).and_then(Vec::pop)
        else {
            return Offer::None;
        };
        self.holders.remove(&task);
        Offer::TakenFrom(loser)
    }

    pub(super) fn take(&mut self, fingerprint: &str, task: Id, connection: T) {
        self.holders.insert(task, fingerprint.into());
        self.held.entry(fingerprint.into()).or_default().push((task, connection));
    }

    pub(super) fn leave(&mut self, task: Id) {
        let Some(fingerprint) = self.holders.remove(&task) else { return };
        let mut seats = self.held.remove(&fingerprint).unwrap_or_default();
        seats.retain(|(other, _)| *other != task);
        if !seats.is_empty() {
            self.held.insert(fingerprint, seats);
        }
    }

    pub(super) fn taken(&self) -> usize {
        self.holders.len()
    }
}
