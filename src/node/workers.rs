//! A thread for each core, shared by all links: more jobs at once would only fight over the caches.

use std::io;
use std::sync::{Arc, Mutex, mpsc};

type Task = Box<dyn FnOnce() + Send>;

/// The threads end with the last clone. The links bound the queue, by their blocks in flight.
#[derive(Clone)]
pub(super) struct Workers {
    tasks: mpsc::Sender<Task>,
    count: usize,
}

impl Workers {
    pub(super) fn start() -> io::Result<Self> {
        let (sender, receiver) = mpsc::channel::<Task>();
        let receiver = Arc::new(Mutex::new(receiver));
        let count = crate::sys::cores();
        for _ in 0..count {
            let receiver = receiver.clone();
            let next = move || receiver.lock().ok()?.recv().ok();
            std::thread::Builder::new()
                .name("worker".into())
                .spawn(|| std::iter::from_fn(next).for_each(|task| task()))?;
        }
        Ok(Self { tasks: sender, count })
    }

    pub(super) fn count(&self) -> usize {
        self.count
    }

    pub(super) fn run(&self, task: impl FnOnce() + Send + 'static) {
        // The threads outlive this sender, so the task is always taken.
        let _ = self.tasks.send(Box::new(task));
    }
}
