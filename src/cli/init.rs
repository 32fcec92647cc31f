//! `qdistill init`: the files for a new pair of nodes.

use std::path::PathBuf;

use super::auth::PadsArg;
use super::{Failure, Output};
use crate::node::setup::{self, PORT_SPAN};
use crate::node::{Config, pki};

#[derive(clap::Args)]
pub(super) struct Args {
    /// Gets the folders alice and bob
    dir: PathBuf,
    /// The name or address at which Alice is reached
    #[arg(long, value_name = "H", default_value = "127.0.0.1")]
    alice_host: String,
    /// The name or address at which Bob is reached
    #[arg(long, value_name = "H", default_value = "127.0.0.1")]
    bob_host: String,
    /// All ports lie from P to P+19
    #[arg(long, value_name = "P", default_value_t = 7400)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=i64::from(u16::MAX - PORT_SPAN + 1)))]
    base_port: u16,
    #[command(flatten)]
    pool: PadsArg,
}

pub(super) fn run(args: &Args, output: Output) -> Result<(), Failure> {
    let hosts = [args.alice_host.as_str(), &args.bob_host];
    let [alice, bob] = setup::init(&args.dir, hosts, args.base_port, args.pool.auth_pads)?;
    for site in [&alice, &bob] {
        pki::record(&Config::load(&site.config)?, None)?;
    }
    #[derive(serde::Serialize)]
    struct Pair<'a> {
        alice: &'a setup::Site,
        bob: &'a setup::Site,
    }
    output.print(&Pair { alice: &alice, bob: &bob }, || {
        let describe = |site: &setup::Site| {
            let setup::Site { sae_id, config, grpc, rest, .. } = site;
            format!("{sae_id}: gRPC on {grpc}, REST on {rest}\n  qdistill serve --config {}\n", config.display())
        };
        format!(
            "{}{}Bob dials Alice at {}. Each folder holds secrets: move it to its site by a safe route, \
             and keep no copy.\n",
            describe(&alice),
            describe(&bob),
            bob.peer
        )
    })
}
