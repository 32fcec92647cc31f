//! The graphs and buffers that the frames of a block share, so that each is made once and stays in
//! the CPU's cache.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use super::decoder::{Buffers, Graph};

/// For each code that a frame has, the number of its rows and the number of its layers that are
/// known.
pub(super) type Shape = Vec<(usize, usize)>;

/// The decoder graphs that are in use, by their shape, and the buffers that are free.
#[derive(Default)]
pub(super) struct DecoderCache {
    graphs: Mutex<Vec<(Shape, Weak<Graph>)>>,
    spare: Mutex<Vec<Buffers>>,
}

impl DecoderCache {
    pub(super) fn graph(&self, shape: Shape, build: impl FnOnce() -> Graph) -> Arc<Graph> {
        let mut graphs = lock(&self.graphs);
        let known =
            graphs.iter().filter(|(own, _)| *own == shape).find_map(|(_, graph)| graph.upgrade());
        known.unwrap_or_else(|| {
            let graph = Arc::new(build());
            graphs.retain(|(_, graph)| graph.strong_count() > 0);
            graphs.push((shape, Arc::downgrade(&graph)));
            graph
        })
    }

    pub(super) fn take(&self) -> Buffers {
        lock(&self.spare).pop().unwrap_or_default()
    }

    pub(super) fn give_back(&self, buffers: Buffers) {
        lock(&self.spare).push(buffers);
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
