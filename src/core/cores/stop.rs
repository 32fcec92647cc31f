//! Stopping a long computation from another thread. It unwinds, so its secrets are wiped as usual.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

thread_local! {
    static FLAG: RefCell<Option<Arc<AtomicBool>>> = const { RefCell::new(None) };
}

/// From now on, setting `flag` ends this thread at its next [`checkpoint`].
pub fn stop_when(flag: Arc<AtomicBool>) {
    FLAG.set(Some(flag));
}

/// Ends this thread if its flag from [`stop_when`] is set. Long loops call it several times a
/// second. It does nothing on a thread that has no flag.
pub fn checkpoint() {
    if FLAG.with_borrow(|flag| flag.as_ref().is_some_and(|flag| flag.load(Relaxed))) {
        // Unlike a panic, this prints nothing.
        std::panic::resume_unwind(Box::new(()));
    }
}
