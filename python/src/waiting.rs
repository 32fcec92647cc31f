//! Work runs on another thread, while the caller's waits without the interpreter and looks out for Ctrl-C.
//! A panic ends only that other thread.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{Receiver, RecvTimeoutError, channel};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;
use std::{process, thread};

use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use qdistill_core::cores;
use qdistill_core::wording::Audience;
use tokio::runtime::{Builder, Runtime};

const POLL: Duration = Duration::from_millis(50);
/// Work that has not stopped by then, as in a read from a pipe, is left to stop by itself.
const GRACE: Duration = Duration::from_millis(500);

/// The clients' runtime, with the process that made it, since a fork does not copy its thread.
static RUNTIME: Mutex<Option<(u32, &Runtime)>> = Mutex::new(None);

/// Runs `work` on a thread of its own, whose messages are worded for Python.
pub fn compute<T: Send + 'static>(
    py: Python<'_>,
    work: impl FnOnce() -> PyResult<T> + Send + 'static,
) -> PyResult<T> {
    let (sender, receiver) = channel();
    let stop = Arc::new(AtomicBool::new(false));
    let flag = stop.clone();
    thread::Builder::new().name("qdistill".into()).stack_size(8 << 20).spawn(move || {
        cores::stop_when(flag);
        Audience::Python { tables: Vec::new() }.address();
        let result = apart(work);
        zeroize::zeroize_stack::<{ 256 << 10 }>();
        // Nobody listens after Ctrl-C.
        let _ = sender.send(result);
    })?;
    wait(py, receiver, || stop.store(true, Ordering::Relaxed))?
}

/// Runs `future` on the clients' runtime.
pub fn call<T: Send + 'static>(
    py: Python<'_>,
    future: impl Future<Output = T> + Send + 'static,
) -> PyResult<T> {
    let (sender, receiver) = channel();
    let task = runtime()?.spawn(async move { drop(sender.send(future.await)) });
    wait(py, receiver, || task.abort())
}

/// Keeps the work's frames below the caller's, where they can be wiped.
#[inline(never)]
fn apart<T>(work: impl FnOnce() -> T) -> T {
    work()
}

fn wait<T: Send>(py: Python<'_>, mut receiver: Receiver<T>, stop: impl FnOnce()) -> PyResult<T> {
    let mut receive = |time| {
        let receiver = &mut receiver;
        py.detach(move || receiver.recv_timeout(time))
    };
    loop {
        match receive(POLL) {
            Ok(result) => return Ok(result),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => {
                return Err(PyRuntimeError::new_err(
                    "qdistill has met a fault of its own, which standard error names",
                ));
            }
        }
        if let Err(interrupt) = py.check_signals() {
            stop();
            let _ = receive(GRACE);
            return Err(interrupt);
        }
    }
}

fn runtime() -> PyResult<&'static Runtime> {
    let mut known = RUNTIME.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some((_, runtime)) = known.filter(|&(maker, _)| maker == process::id()) {
        return Ok(runtime);
    }
    let runtime = Builder::new_multi_thread()
        .worker_threads(1)
        .thread_name("qdistill")
        .enable_all()
        .build()?;
    Ok(known.insert((process::id(), Box::leak(Box::new(runtime)))).1)
}
