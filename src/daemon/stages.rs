//! The time spent in each protocol step, gathered from the steps' tracing spans ("P4 reconcile").

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use tracing::span::Id;
use tracing::{Metadata, Subscriber};
use tracing_subscriber::filter::filter_fn;
use tracing_subscriber::layer::{Context, Layer};
use tracing_subscriber::registry::LookupSpan;

static TOTALS: Mutex<BTreeMap<&'static str, Duration>> = Mutex::new(BTreeMap::new());

thread_local! {
    static ENTERED: RefCell<Vec<Instant>> = const { RefCell::new(Vec::new()) };
}

/// The time spent in each step since the process started, summed over all links and both roles.
pub fn totals() -> BTreeMap<&'static str, Duration> {
    TOTALS.lock().unwrap_or_else(PoisonError::into_inner).clone()
}

/// The tracing layer that measures the steps, whatever the log level.
pub fn layer<S: Subscriber + for<'a> LookupSpan<'a>>() -> impl Layer<S> {
    let is_step = |meta: &Metadata| {
        let labelled = matches!(meta.name().as_bytes(), [b'P', b'1'..=b'9', b' ', ..]);
        labelled && meta.is_span() && meta.target().starts_with("qdistill")
    };
    Stopwatch.with_filter(filter_fn(is_step))
}

struct Stopwatch;

impl<S: Subscriber + for<'a> LookupSpan<'a>> Layer<S> for Stopwatch {
    fn on_enter(&self, _: &Id, _: Context<'_, S>) {
        ENTERED.with_borrow_mut(|entered| entered.push(Instant::now()));
    }

    fn on_exit(&self, id: &Id, context: Context<'_, S>) {
        let Some(spent) = ENTERED.with_borrow_mut(Vec::pop).map(|start| start.elapsed()) else {
            return;
        };
        // A step within another is not counted twice.
        ENTERED.with_borrow_mut(|outer| outer.iter_mut().for_each(|start| *start += spent));
        if let Some(meta) = context.metadata(id) {
            *TOTALS
                .lock()
                .unwrap_or_else(PoisonError::into_inner)
                .entry(meta.name())
                .or_default() += spent;
        }
    }
}
