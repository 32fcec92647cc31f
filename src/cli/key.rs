//! `qdistill key get` and `key fetch`: takes keys from a daemon, as its application.

use std::time::Duration;

use base64::prelude::*;
use serde_json::json;

use super::daemon::{ConfigArg, call};
use super::{Failure, Output};
use qdistill_client::{Application, DeliveredKey, Request};
use qdistill_core::secrecy::Secrecy;

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Take new keys
    Get {
        #[command(flatten)]
        config: ConfigArg,
        /// How many keys
        #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..))]
        number: u32,
        /// The size of each, a multiple of 8
        #[arg(long, value_name = "BITS", default_value_t = 256, value_parser = clap::value_parser!(u32).range(1..))]
        size: u32,
        /// The application that may fetch them; repeat it for several [default: the link's]
        #[arg(long = "for", value_name = "APPLICATION")]
        peers: Vec<String>,
        /// How long to wait for key, or for the link
        #[arg(long, value_name = "SECONDS", default_value_t = 0)]
        wait: u32,
    },
    /// Take the keys that were drawn on the other node
    Fetch {
        #[command(flatten)]
        config: ConfigArg,
        /// The IDs that `key get` printed there
        #[arg(value_name = "KEY_ID", required = true)]
        key_ids: Vec<String>,
        /// The application that drew them [default: the link's]
        #[arg(long, value_name = "APPLICATION")]
        from: Option<String>,
    },
}

pub(super) fn run(command: Command, output: Output) -> Result<(), Failure> {
    let keys = match command {
        Command::Get { config, number, size, peers, wait } => {
            let request = Request::new()
                .number(number)
                .size_bits(size)
                .wait(Duration::from_secs(wait.into()));
            let config = config.load()?;
            let request = peers.iter().rev().fold(request, |request, peer| request.peer(peer));
            call(async { Application::of(&config).await?.get(&request).await })?
        }
        Command::Fetch { config, key_ids, from } => {
            let config = config.load()?;
            call(async { Application::of(&config).await?.fetch(key_ids, from.as_deref()).await })?
        }
    };
    let encoded = |key: &DeliveredKey| BASE64_STANDARD.encode(key.key.expose());
    let entry = |key: &DeliveredKey| {
        let mut entry = json!({ "key_ID": key.id, "key": encoded(key) });
        if key.secrecy != Secrecy::Established {
            entry["security"] = json!(key.secrecy.name());
        }
        entry
    };
    let entries: Vec<_> = keys.iter().map(entry).collect();
    let having = |secrecy| keys.iter().filter(|key| key.secrecy == secrecy).count();
    if having(Secrecy::Computational) > 0 {
        tracing::warn!("key that was made with a short seed is only computationally secret");
    }
    if let count @ 1.. = having(Secrecy::NotEstablished) {
        tracing::warn!(
            "the secrecy of {count} of these keys is not established, so Eve may know them: the link's journal has the findings of their blocks"
        );
    }
    output.print(&json!({ "keys": entries }), || {
        keys.iter().map(|key| format!("{}  {}\n", key.id, encoded(key))).collect()
    })
}
