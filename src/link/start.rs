//! What a link has lost since it last ran.

use std::collections::BTreeSet;

use super::event::{Expiry, Record};
use crate::store::{Gathered, Store, StoreError};

/// Spends the batches that were in memory, and erases the held keys of a copy. Gives the records of
/// both, and of a long block that was lost.
pub(super) fn settle_losses(store: &mut Store) -> Result<Vec<Record>, StoreError> {
    let mut records = Vec::new();
    store.withdraw_unwritten_batches()?;
    let listed = queued_numbers(store)?;
    if let lost @ 1.. = store.spend_lost_batches()? {
        tracing::warn!(
            "{lost} batches that were queued in memory are lost; their numbers stay used"
        );
        let batches = listed.difference(&queued_numbers(store)?).copied().collect();
        records.push(Record::Lost { batches });
    }
    if let Some(lost) = store.state.gathered.take() {
        let Gathered { block, count, first_batch, last_batch } = lost;
        tracing::warn!(
            "long block {block} is lost with its {count} batches, from {first_batch} to {last_batch}; \
             their numbers stay used"
        );
        store.save_state()?;
        records.push(Record::LostBlock(lost));
    }
    if let Some(keys) = store.settle_copy()?.filter(|keys| !keys.is_empty()) {
        tracing::warn!(
            "the store was copied or restored, so its {} uncollected keys were erased: they may have \
             been delivered since",
            keys.len()
        );
        records.push(Record::expiry(&keys, Expiry::Copy));
    }
    Ok(records)
}

fn queued_numbers(store: &Store) -> Result<BTreeSet<u64>, StoreError> {
    Ok(store.queued_batches()?.iter().map(|batch| batch.number).collect())
}
