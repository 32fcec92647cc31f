//! What the commands that use a node's configuration share.

use std::path::PathBuf;

use tokio::signal::unix::{Signal, SignalKind, signal};

use super::Failure;
use qdistill_client as client;
use qdistill_link::store::StoreError;
use qdistill_site::{Config, NodeError};

#[derive(clap::Args)]
pub(super) struct ConfigArg {
    /// The node's qdistill.toml
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
}

impl ConfigArg {
    pub(super) fn load(&self) -> Result<Config, Failure> {
        Ok(Config::load(&self.config)?)
    }
}

/// Runs a client's calls.
pub(super) fn call<T>(calls: impl Future<Output = Result<T, client::Error>>) -> Result<T, Failure> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .map_err(Failure::failed)?;
    Ok(runtime.block_on(calls)?)
}

/// Runs daemons. Computation still under way when they have stopped is abandoned.
pub(super) fn host<T>(daemons: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
    let runtime = tokio::runtime::Runtime::new().map_err(Failure::failed)?;
    let result = runtime.block_on(daemons);
    runtime.shutdown_background();
    result
}

/// Listens for SIGTERM and SIGINT.
pub(super) struct StopSignals([Signal; 2]);

impl StopSignals {
    pub(super) fn listen() -> Result<Self, Failure> {
        Ok(Self([listen(SignalKind::terminate())?, listen(SignalKind::interrupt())?]))
    }

    pub(super) async fn next(&mut self) {
        let [terminate, interrupt] = &mut self.0;
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    }
}

pub(super) fn listen(kind: SignalKind) -> Result<Signal, Failure> {
    signal(kind).map_err(Failure::failed)
}

impl From<NodeError> for Failure {
    fn from(error: NodeError) -> Self {
        match error {
            NodeError::Config(_) | NodeError::Store { error: StoreError::PresharedReused, .. } => {
                Self::usage(error)
            }
            NodeError::Store { .. } | NodeError::System(_) => Self::failed(error),
        }
    }
}

impl From<client::Error> for Failure {
    fn from(error: client::Error) -> Self {
        match error {
            client::Error::Rejected(message) | client::Error::NumberUsed(message) => {
                Self::Usage(message)
            }
            _ => Self::Failed(error.to_string()),
        }
    }
}
