//! A thread for each core, shared by all links: more jobs at once would only fight over the caches.
//!
//! The oldest block's job goes first. Taking turns would keep blocks that began together in step,
//! all computing at once and then all waiting for the peer at once.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};

use crate::link::Seniority;

type Task = Box<dyn FnOnce() + Send>;

/// The threads end when this is dropped. The links bound the queue, by their blocks in flight.
pub(super) struct Workers {
    shared: Arc<Shared>,
    count: usize,
}

#[derive(Default)]
struct Shared {
    queue: Mutex<Queue>,
    wake: Condvar,
}

#[derive(Default)]
struct Queue {
    /// The second part of the key keeps equals in the order of their arrival.
    tasks: BTreeMap<(Seniority, u64), Task>,
    arrivals: u64,
    idle: usize,
    is_closed: bool,
}

impl Workers {
    pub(super) fn start(count: usize) -> io::Result<Arc<Self>> {
        let workers = Self { shared: Arc::default(), count };
        for _ in 0..count {
            let shared = workers.shared.clone();
            let body = move || std::iter::from_fn(|| shared.next()).for_each(|task| task());
            std::thread::Builder::new().name("worker".into()).spawn(body)?;
        }
        Ok(Arc::new(workers))
    }

    pub(super) fn count(&self) -> usize {
        self.count
    }

    pub(super) fn run(&self, seniority: Seniority, task: impl FnOnce() + Send + 'static) {
        let mut queue = self.shared.lock();
        queue.arrivals += 1;
        let key = (seniority, queue.arrivals);
        queue.tasks.insert(key, Box::new(task));
        let is_awaited = queue.idle > 0;
        drop(queue);
        if is_awaited {
            self.shared.wake.notify_one();
        }
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        self.shared.lock().is_closed = true;
        self.shared.wake.notify_all();
    }
}

impl Shared {
    fn next(&self) -> Option<Task> {
        let mut queue = self.lock();
        while !queue.is_closed {
            if let Some((_, task)) = queue.tasks.pop_first() {
                return Some(task);
            }
            queue.idle += 1;
            queue = self.wake.wait(queue).unwrap_or_else(PoisonError::into_inner);
            queue.idle -= 1;
        }
        None
    }

    fn lock(&self) -> MutexGuard<'_, Queue> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;

    #[test]
    fn the_oldest_block_goes_first_and_equals_keep_their_order() {
        let workers = Workers::start(1).unwrap();
        let ((release, held), (done, order)) = (mpsc::channel::<()>(), mpsc::channel());
        workers.run(Seniority { began_ms: 0, block: 0 }, move || held.recv().unwrap());
        for (name, began_ms, block) in [('d', 9, 1), ('b', 5, 8), ('c', 5, 8), ('a', 5, 7)] {
            let done = done.clone();
            workers.run(Seniority { began_ms, block }, move || done.send(name).unwrap());
        }
        release.send(()).unwrap();
        assert_eq!(order.iter().take(4).collect::<String>(), "abcd");
    }
}
