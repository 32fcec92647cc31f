//! Lending idle cores to one large block. No result depends on how many there are.
//!
//! Helpers are short-lived threads, so nothing spins or is left running between steps.

mod stop;

use std::cell::Cell;
use std::panic::resume_unwind;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{LazyLock, Mutex, PoisonError};
use std::thread;

pub use stop::{checkpoint, stop_when};
use zeroize::zeroize_stack;

static COUNT: LazyLock<usize> =
    LazyLock::new(|| thread::available_parallelism().map_or(1, usize::from));
/// The number of threads that are within [`sharing`], helpers included.
static BUSY: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static IS_SHARING: Cell<bool> = const { Cell::new(false) };
    /// A number that tests can make [`parts`] return, whatever the machine and the work.
    #[cfg(test)]
    pub(crate) static FORCED_PARTS: Cell<Option<usize>> = const { Cell::new(None) };
}

/// A claim on one core, which counts as busy until the claim is dropped.
struct Claim(());

/// A thread that only waits for its helpers. They may use its core meanwhile.
struct Waiting(());

/// Returns the number of cores that this process may use.
pub fn count() -> usize {
    *COUNT
}

/// Runs `work`, and lets it use the cores that no other such call is using. Outside such a call,
/// all work stays on its own thread.
pub fn sharing<T>(work: impl FnOnce() -> T) -> T {
    if IS_SHARING.get() {
        return work();
    }
    BUSY.fetch_add(1, Relaxed);
    Claim(()).run(work)
}

/// Returns into how many parts to cut an amount of `work`. `least` is the amount that is worth a
/// thread, which should take about 0.2 ms. With no idle core the result is 1.
pub(crate) fn parts(work: usize, least: usize) -> usize {
    #[cfg(test)]
    if let Some(parts) = FORCED_PARTS.get() {
        return parts;
    }
    let idle = if IS_SHARING.get() { count().saturating_sub(BUSY.load(Relaxed)) } else { 0 };
    if idle == 0 { 1 } else { (work / least).clamp(1, 4 * (idle + 1)) }
}

/// Applies `work` to each item, on idle cores if there are any, and returns the results in order.
/// Each item should be worth a thread.
pub(crate) fn map<I: Send, T: Send>(
    items: impl IntoIterator<Item = I>,
    work: impl Fn(I) -> T + Sync,
) -> Vec<T> {
    let items: Vec<I> = items.into_iter().collect();
    let work = |item| {
        checkpoint();
        work(item)
    };
    let wanted = if IS_SHARING.get() { items.len().saturating_sub(1) } else { 0 };
    let claims: Vec<Claim> = (0..wanted).map_while(|_| Claim::idle()).collect();
    if claims.is_empty() {
        return items.into_iter().map(work).collect();
    }
    let queue = Mutex::new(items.into_iter().enumerate());
    let next = || queue.lock().unwrap_or_else(PoisonError::into_inner).next();
    let drain = || {
        std::iter::from_fn(next).map(|(position, item)| (position, work(item))).collect::<Vec<_>>()
    };
    let mut results = thread::scope(|scope| {
        let help = |claim: Claim| {
            let body = || {
                let results = claim.run(drain);
                zeroize_stack::<{ 64 << 10 }>();
                results
            };
            // If no thread can be had, the others do its share.
            thread::Builder::new().name("helper".into()).spawn_scoped(scope, body).ok()
        };
        let helpers: Vec<_> = claims.into_iter().filter_map(help).collect();
        let mut results = drain();
        let _waiting = Waiting::new();
        results.extend(
            helpers
                .into_iter()
                .flat_map(|helper| helper.join().unwrap_or_else(|panic| resume_unwind(panic))),
        );
        results
    });
    results.sort_unstable_by_key(|(position, _)| *position);
    results.into_iter().map(|(_, result)| result).collect()
}

/// Runs both closures. They may run side by side if `is_long` says that each is worth a thread.
pub(crate) fn join<A: Send, B: Send>(
    is_long: bool,
    first: impl FnOnce() -> A + Send,
    second: impl FnOnce() -> B + Send,
) -> (A, B) {
    if !is_long {
        return (first(), second());
    }
    let mut a = None;
    let mut b = None;
    let tasks: [Box<dyn FnOnce() + Send>; 2] =
        [Box::new(|| a = Some(first())), Box::new(|| b = Some(second()))];
    map(tasks, |task| task());
    a.zip(b).expect("map runs every task")
}

impl Claim {
    fn idle() -> Option<Self> {
        BUSY.fetch_update(Relaxed, Relaxed, |busy| (busy < count()).then_some(busy + 1))
            .ok()
            .map(|_| Self(()))
    }

    #[inline(never)]
    fn run<T>(self, work: impl FnOnce() -> T) -> T {
        struct Sharing;
        impl Drop for Sharing {
            fn drop(&mut self) {
                IS_SHARING.set(false);
            }
        }
        IS_SHARING.set(true);
        let _sharing = Sharing;
        work()
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        BUSY.fetch_sub(1, Relaxed);
    }
}

impl Waiting {
    fn new() -> Self {
        BUSY.fetch_sub(1, Relaxed);
        Self(())
    }
}

impl Drop for Waiting {
    fn drop(&mut self) {
        BUSY.fetch_add(1, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn results_keep_their_order_and_no_more_threads_work_than_there_are_cores() {
        let work = |item: usize| {
            thread::sleep(std::time::Duration::from_millis(1));
            (item, thread::current().id())
        };
        let alone = map(0..20, work);
        assert!(
            alone.iter().all(|(_, id)| *id == thread::current().id()) && parts(1 << 40, 1) == 1
        );
        let (items, threads): (Vec<_>, HashSet<_>) =
            sharing(|| map(0..50, work)).into_iter().unzip();
        assert!(items.into_iter().eq(0..50) && threads.len() <= count());
        assert!(
            std::panic::catch_unwind(|| sharing(|| map(0..50, |item| assert_ne!(
                work(item).0,
                30
            ))))
            .is_err()
        );
        assert!(!IS_SHARING.get());
    }
}
