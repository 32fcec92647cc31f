//! Limits how many batches are read into memory at once, in such a way that no device can starve
//! another.

use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::Instant;
use tonic::Status;

/// An upload needs no slot until this much has come. HTTP/2 would buffer more for it anyway.
pub(super) const FREE_BYTES: usize = 64 << 10;

/// The slots that all devices share. Each certificate also has one slot of its own.
const SHARED_SLOTS: usize = 7;
/// While others wait, an upload in a shared slot may fall only `SLACK` behind this pace.
const BYTES_A_SECOND: f64 = 1024.0;
const SLACK: Duration = Duration::from_secs(5);

/// One link's upload slots. An upload without a slot waits, held back by HTTP/2's flow control.
pub(super) struct Uploads {
    shared: Arc<Semaphore>,
    own: Mutex<HashMap<String, Arc<Semaphore>>>,
    waiting: AtomicUsize,
}

/// The right to read one batch into memory.
pub(super) struct Slot<'a> {
    pub(super) permit: OwnedSemaphorePermit,
    /// For a shared slot, the time by which more bytes must come for the upload to keep it.
    due: Option<Instant>,
    waiting: &'a AtomicUsize,
}

/// Counts an upload as waiting until it is dropped, which also happens if its client gives up.
struct Waiting<'a>(&'a AtomicUsize);

impl Uploads {
    pub(super) fn new() -> Self {
        Self {
            shared: Arc::new(Semaphore::new(SHARED_SLOTS)),
            own: Mutex::default(),
            waiting: AtomicUsize::new(0),
        }
    }

    pub(super) async fn slot(&self, fingerprint: &str) -> Result<Slot<'_>, Status> {
        let own = {
            let mut all = self.own.lock().unwrap_or_else(PoisonError::into_inner);
            all.retain(|_, slot| Arc::strong_count(slot) > 1);
            all.entry(fingerprint.into()).or_insert_with(|| Arc::new(Semaphore::new(1))).clone()
        };
        self.waiting.fetch_add(1, Ordering::Relaxed);
        let _waiting = Waiting(&self.waiting);
        let (permit, due) = tokio::select! {
            biased;
            permit = own.acquire_owned() => (permit, None),
            permit = self.shared.clone().acquire_owned() => (permit, Some(Instant::now() + SLACK)),
        };
        let permit = permit.map_err(|_| Status::unavailable("the daemon is shutting down"))?;
        Ok(Slot { permit, due, waiting: &self.waiting })
    }
}

impl Slot<'_> {
    /// Counts a chunk, and fails if the upload has to give way.
    pub(super) fn received(&mut self, bytes: usize) -> Result<(), Status> {
        let (Some(due), now) = (&mut self.due, Instant::now()) else { return Ok(()) };
        *due = (*due + Duration::from_secs_f64(bytes as f64 / BYTES_A_SECOND)).min(now + SLACK);
        if *due < now && self.waiting.load(Ordering::Relaxed) > 0 {
            return Err(Status::deadline_exceeded(
                "the batch came at under 1 KiB/s while others waited: send it again, or one batch at a time",
            ));
        }
        *due = now.max(*due);
        Ok(())
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::Relaxed);
    }
}
