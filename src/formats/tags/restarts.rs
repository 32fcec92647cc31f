//! Tells times that count from a sync pulse from absolute times.

use crate::TagsError;
use qdistill_core::timing::TimeTag;

/// Finds the fault of tags whose times fall back over much of their whole range at least `least`
/// times.
///
/// Absolute times step back too, but only by a little compared with the range of a few thousand
/// tags.
pub(super) fn find(tags: &[TimeTag], least: usize) -> Option<TagsError> {
    let times = || tags.iter().map(|tag| tag.time);
    let range = times().max()? - times().min()?;
    let restarts = tags.windows(2).filter(|pair| pair[0].time - pair[1].time > range / 4);
    (restarts.count() >= least).then(|| TagsError::Restarts(roughly(range)))
}

/// Writes a time to two digits, in a fitting unit.
pub(super) fn roughly(picoseconds: i64) -> String {
    let rounded: f64 = format!("{:.1e}", picoseconds as f64).parse().unwrap_or_default();
    let units = [("s", 1e12), ("ms", 1e9), ("us", 1e6), ("ns", 1e3)];
    let (name, size) = units.into_iter().find(|&(_, size)| rounded >= size).unwrap_or(("ps", 1.0));
    format!("{} {name}", rounded / size)
}
