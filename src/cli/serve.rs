//! `qdistill serve`: runs a node until it is told to stop.

use tokio::signal::unix::{SignalKind, signal};

use super::Failure;
use super::daemon::{ConfigArg, host};
use crate::node::Node;
use crate::protocol::Role;

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    config: ConfigArg,
    /// Where Bob dials, instead of the configured address
    #[arg(long, value_name = "HOST:PORT")]
    peer: Option<String>,
}

pub(super) fn run(args: &Args) -> Result<(), Failure> {
    let mut config = args.config.load()?;
    if let Some(address) = &args.peer {
        let mut dialling: Vec<_> =
            config.links.iter_mut().filter(|link| link.role == Role::Bob).collect();
        let [link] = &mut dialling[..] else {
            return Err(Failure::usage(
                "--peer needs exactly one link whose role is \"bob\": only Bob dials",
            ));
        };
        link.redirect(address)?;
    }
    crate::sys::allow_many_files();
    host(async {
        let listen = |kind| signal(kind).map_err(Failure::failed);
        let (mut terminate, mut interrupt) =
            (listen(SignalKind::terminate())?, listen(SignalKind::interrupt())?);
        // Handled, a file-size limit fails the write like any full disk, instead of ending the process.
        let _file_too_large = listen(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?;
        let node = Node::start(&config).await?;
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
        tracing::info!("stopping");
        node.stop().await;
        Ok(())
    })
}
