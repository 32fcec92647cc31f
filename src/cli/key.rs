//! `qdistill key get` and `key fetch`: takes keys from a daemon, as its application.

use base64::prelude::*;
use serde_json::json;

use super::daemon::{ConfigArg, call};
use super::{Failure, Output};
use crate::node::Kind;
use crate::proto::{FetchRequest, GetRequest, Key};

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
        Command::Get { config, number, size, mut peers, wait } => {
            let request = GetRequest {
                peer_application: peers.pop().unwrap_or_default(),
                additional_applications: peers,
                number,
                size_bits: size,
                wait_ms: wait.saturating_mul(1000),
            };
            call(&config.load()?, Kind::Application, async |client| client.get(request).await)?
        }
        Command::Fetch { config, key_ids, from } => {
            let request = FetchRequest { peer_application: from.unwrap_or_default(), key_ids };
            call(&config.load()?, Kind::Application, async |client| client.fetch(request).await)?
        }
    };
    let encoded = |key: &Key| BASE64_STANDARD.encode(&key.key);
    let entry = |key: &Key| {
        let mut entry = json!({ "key_ID": key.key_id, "key": encoded(key) });
        key.security.iter().for_each(|label| entry["security"] = json!(label));
        entry
    };
    let entries: Vec<_> = keys.iter().map(entry).collect();
    if keys.iter().any(|key| key.security.is_some()) {
        tracing::warn!("key that was made with a short seed is only computationally secret");
    }
    output.print(&json!({ "keys": entries }), || {
        keys.iter().map(|key| format!("{}  {}\n", key.key_id, encoded(key))).collect()
    })
}
