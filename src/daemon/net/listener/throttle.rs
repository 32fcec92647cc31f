//! Limits the log lines that a stranger can cause at will.

use std::collections::HashSet;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

const PERIOD: Duration = Duration::from_secs(60);
const CAUSES: usize = 16;

/// Lets each cause through once a minute, and at most [`CAUSES`] different ones.
#[derive(Default)]
pub(crate) struct Throttle(Mutex<Period>);

#[derive(Default)]
struct Period {
    began: Option<Instant>,
    causes: HashSet<String>,
    left_out: u64,
}

impl Throttle {
    /// The text to log for `cause`, if it is time to.
    pub(crate) fn pass(&self, cause: &str) -> Option<String> {
        let mut period = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if period.began.is_none_or(|began| began.elapsed() >= PERIOD) {
            period.began = Some(Instant::now());
            period.causes.clear();
        }
        if period.causes.len() >= CAUSES || !period.causes.insert(cause.into()) {
            period.left_out += 1;
            return None;
        }
        Some(match std::mem::take(&mut period.left_out) {
            0 => cause.into(),
            count => format!("{cause} ({count} earlier lines of this kind were left out)"),
        })
    }
}
