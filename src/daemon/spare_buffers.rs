//! Has the daemon use its long buffers again, so that a steady link takes no fresh pages.

use std::time::Duration;

use tokio::sync::watch;
use tokio::time::timeout;

use qdistill_core::bits::{keep_spare_buffers, release_unused_buffers};

/// This is enough for the buffers of a block of 4e7 detections.
const MOST_BYTES: usize = 128 << 20;
/// A buffer that has been spare for once or twice this long is freed.
const UNUSED_FOR: Duration = Duration::from_secs(5);

/// Keeps spare buffers, and frees those that are no longer used, until the daemon stops.
pub(crate) async fn keep(mut stopping: watch::Receiver<bool>) {
    keep_spare_buffers(MOST_BYTES);
    while timeout(UNUSED_FOR, stopping.changed()).await.is_err() {
        release_unused_buffers();
    }
}
