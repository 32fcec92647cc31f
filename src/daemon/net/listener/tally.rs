//! Whom a listener has turned away, for the log, the metrics and the notices.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use super::Throttle;

/// How long a notice outlasts the crowding.
const MEMORY: Duration = Duration::from_secs(300);

pub(crate) struct Tally {
    pub(crate) listener: String,
    pub(crate) seated: AtomicU64,
    /// Each reason has its own throttle, so that strangers cannot drown out the others.
    refused: [(AtomicU64, Throttle); Turned::ALL.len()],
    crowding: Mutex<Option<(Instant, String)>>,
}

/// Why a connection was turned away.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Turned {
    /// TLS failed.
    Handshake,
    /// Too many handshakes were unfinished.
    Flood,
    /// A trusted authority's certificate is of no use here.
    Certificate,
    /// There was no seat for it, or it had to give its seat up.
    Share,
}

impl Turned {
    pub(crate) const ALL: [Self; 4] =
        [Self::Handshake, Self::Flood, Self::Certificate, Self::Share];

    pub(crate) fn name(self) -> &'static str {
        ["handshake", "flood", "certificate", "share"][self as usize]
    }
}

impl Tally {
    pub(crate) fn new(listener: String) -> Self {
        let (seated, refused, crowding) = Default::default();
        Self { listener, seated, refused, crowding }
    }

    pub(super) fn note(&self, reason: Turned, from: SocketAddr, cause: &str) {
        let (count, throttle) = &self.refused[reason as usize];
        count.fetch_add(1, Ordering::Relaxed);
        if let Some(cause) = throttle.pass(cause) {
            tracing::warn!(listener = self.listener, "refused a connection from {from}: {cause}");
        }
        if matches!(reason, Turned::Share | Turned::Flood) {
            *self.crowding.lock().unwrap_or_else(PoisonError::into_inner) =
                Some((Instant::now(), cause.into()));
        }
    }

    pub(crate) fn refused(&self, reason: Turned) -> u64 {
        self.refused[reason as usize].0.load(Ordering::Relaxed)
    }

    pub(crate) fn notice(&self) -> Option<String> {
        let crowding = self.crowding.lock().unwrap_or_else(PoisonError::into_inner);
        let (_, cause) = crowding.as_ref().filter(|(time, _)| time.elapsed() < MEMORY)?;
        Some(format!("the {} listener has lately turned connections away: {cause}", self.listener))
    }
}
