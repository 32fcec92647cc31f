//! `qdistill status`: the state of a daemon's links.

use super::daemon::{ConfigArg, call};
use super::output::{grouped, table};
use super::{Failure, Output};
use crate::node::Kind;
use crate::proto::LinkStatus;

pub(super) fn run(config: &ConfigArg, output: Output) -> Result<(), Failure> {
    let config = config.load()?;
    let kind = if config.client.application.is_some() { Kind::Application } else { Kind::Device };
    let status = call(&config, kind, async |client| client.status().await)?;
    output.print(&status, || status.links.iter().map(describe).collect::<Vec<_>>().join("\n"))
}

fn describe(link: &LinkStatus) -> String {
    let mut rows = vec![
        ("link", link.name.clone()),
        ("connected", if link.connected { "yes" } else { "no" }.into()),
        ("stored bits", grouped(link.stored_bits)),
        ("authentication bits", grouped(link.auth_bits)),
        ("queued bits", grouped(link.queued_bits)),
        ("uncollected keys", grouped(link.uncollected_keys)),
        (
            "blocks",
            format!("{} ok, {} aborted", grouped(link.blocks_ok), grouped(link.blocks_aborted)),
        ),
        ("total eps", format!("{:.2e}", link.eps_total)),
    ];
    rows.extend(link.security.iter().map(|security| ("security", security.clone())));
    rows.extend(link.problem.iter().map(|problem| ("problem", problem.clone())));
    table(&rows)
}
