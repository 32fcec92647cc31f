//! `qdistill init`: the files for a new pair of nodes, or a chain.

use std::collections::BTreeMap;
use std::path::PathBuf;

use super::auth::PadsArg;
use super::{Failure, Output};
use qdistill_daemon::setup::{self, NODE_PORTS, Site};
use qdistill_site::{Config, pki};

#[derive(clap::Args)]
pub(super) struct Args {
    /// Gets a folder for each node
    dir: PathBuf,
    /// The name or address at which Alice is reached
    #[arg(long, value_name = "H", default_value = "127.0.0.1")]
    alice_host: String,
    /// The name or address at which Bob is reached
    #[arg(long, value_name = "H", default_value = "127.0.0.1")]
    bob_host: String,
    /// In place of alice and bob: nodes in a row, whose inner ones relay for the ends. Each is NAME or NAME=HOST
    #[arg(long, value_name = "NAMES", value_delimiter = ',', conflicts_with_all = ["alice_host", "bob_host"])]
    chain: Vec<String>,
    /// Each node takes 10 ports, from P on
    #[arg(long, value_name = "P", default_value_t = 7400)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=i64::from(u16::MAX - 2 * NODE_PORTS + 1)))]
    base_port: u16,
    #[command(flatten)]
    pads: PadsArg,
}

pub(super) fn run(args: &Args, output: Output) -> Result<(), Failure> {
    let Args { dir, base_port, pads, .. } = args;
    let sites = if args.chain.is_empty() {
        setup::init(dir, [&args.alice_host, &args.bob_host], *base_port, pads.auth_pads)?
    } else {
        let nodes =
            args.chain.iter().map(|node| node.split_once('=').unwrap_or((node, "127.0.0.1")));
        setup::init_chain(dir, nodes.collect(), *base_port, pads.auth_pads)?
    };
    for site in &sites {
        pki::record(&Config::load(&site.config)?, None)?;
    }
    let by_name: BTreeMap<&str, &Site> =
        sites.iter().map(|site| (site.sae_id.as_str(), site)).collect();
    output.print(&by_name, || {
        let describe = |Site { sae_id, config, grpc, rest, .. }: &Site| {
            format!("{sae_id}: gRPC on {grpc}, REST on {rest}\n  qdistill serve --config {}\n", config.display())
        };
        let links = match &sites[..] {
            [_, bob] => format!("Bob dials Alice at {}.", bob.peer),
            _ => "Each node dials the one before it, and the last also the first. The nodes between are trusted: they see the ends' keys.".into(),
        };
        let nodes: String = sites.iter().map(describe).collect();
        format!("{nodes}{links} Each folder holds secrets: move it to its site by a safe route, and keep no copy.\n")
    })
}
