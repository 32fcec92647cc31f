//! Logs on standard error, as text or JSON lines.

use std::io::{IsTerminal, stderr};

use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::prelude::*;

#[derive(Clone, Copy, Default, clap::ValueEnum)]
pub(super) enum LogFormat {
    #[default]
    Text,
    Json,
}

/// Logs at `level` unless `QDISTILL_LOG` names another.
///
/// Only the events of qdistill's crates pass: the libraries' own traces can hold the bytes that they carry.
pub(super) fn start(level: LevelFilter, format: LogFormat) {
    let level =
        std::env::var("QDISTILL_LOG").ok().and_then(|name| name.parse().ok()).unwrap_or(level);
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(stderr)
        .with_target(false)
        .log_internal_errors(false);
    let lines = match format {
        LogFormat::Text => lines.with_ansi(stderr().is_terminal()).boxed(),
        LogFormat::Json => lines.json().flatten_event(true).with_span_list(false).boxed(),
    };
    let lines = lines.with_filter(Targets::new().with_target("qdistill", level));
    // A program that embeds the command line may have set up its own logging.
    let _ = tracing_subscriber::registry()
        .with(lines)
        .with(qdistill_daemon::stages::layer())
        .try_init();
}
