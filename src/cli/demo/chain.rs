//! `qdistill demo --chain`: a key between two nodes that share no fibre.

use std::collections::BTreeMap;
use std::time::Duration;

use serde_json::json;

use super::sites::{BLOCK_BITS, Site, distil, heading, take_key};
use crate::cli::output::grouped;
use crate::cli::{Failure, Output};
use qdistill_core::proto::LinkStatus;
use qdistill_core::protocol::Report;
use qdistill_sim::SiftedChannel;

pub(super) const NAMES: [&str; 4] = ["a", "b", "c", "d"];
const ERROR_RATES: [f64; 3] = [0.01, 0.04, 0.025];

pub(super) async fn show(sites: &[Site], output: Output) -> Result<(), Failure> {
    output.narrate(&format!(
        "a, b, c and d are four daemons in a row, and only neighbours share a fibre.\n\
         Each hop distils a block of {} sifted bits.\n\n{}",
        grouped(BLOCK_BITS as u64),
        heading("hop"),
    ))?;
    let reports = feed(sites, 1, output).await?;
    let link = loop {
        let link = relayed_link(sites).await?;
        if link.stored_bits > 0
            && link.relay.as_ref().is_some_and(|relay| relay.waiting_for.is_some())
            && link.blocks_in_flight == 0
        {
            break link;
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    };
    let [drawn, fetched] = take_key(sites, 256).await?;
    let id = &drawn.id;
    let first = hex::encode(drawn.key.expose());
    let last = hex::encode(fetched.key.expose());
    let relay = link.relay.clone().unwrap_or_default();
    output.print(&json!({ "blocks": reports, "link": link, "key": { "key_ID": id, "a": first, "d": last } }), || {
        format!(
            "\nb and c have passed {} bits on, under one-time pads, in {} parcels. The latest has an eps of {:.1e}.\n\
             The link now waits for {}.\n\n\
             An application takes key {id} at both ends:\n  a  {first}\n  d  {last}\n\n\
             b and c are trusted: they have seen this key.\n",
            grouped(link.stored_bits),
            link.blocks_ok,
            relay.eps(),
            relay.waiting_for(),
        )
    })
}

/// Distils a block a second on each hop, until it is interrupted.
pub(super) async fn watch(sites: &[Site], output: Output) -> Result<(), Failure> {
    let pages: BTreeMap<_, _> = NAMES.into_iter().zip(sites.iter().map(Site::page)).collect();
    output.print(&pages, || {
        let lines: String = pages
            .iter()
            .map(|(name, page)| format!("The status page of {name}: {page}\n"))
            .collect();
        format!("{lines}Press Ctrl-C to stop.\n\n{}", heading("hop"))
    })?;
    let mut seconds = tokio::time::interval(Duration::from_secs(1));
    for number in 1.. {
        seconds.tick().await;
        feed(sites, number, output).await?;
        if relayed_link(sites).await?.stored_bits > 1 << 23 {
            take_key(sites, 1 << 20).await?;
        }
    }
    Ok(())
}

async fn feed(sites: &[Site], number: u64, output: Output) -> Result<Vec<Report>, Failure> {
    let mut reports = Vec::new();
    for (hop, error_rate) in ERROR_RATES.into_iter().enumerate() {
        let channel = SiftedChannel { error_rate, intercepted: 0.0 };
        reports.push(
            distil(&sites[hop..], NAMES[hop..][..2].join("-"), number, channel, output).await?,
        );
    }
    Ok(reports)
}

async fn relayed_link(sites: &[Site]) -> Result<LinkStatus, Failure> {
    let status = sites[0].application.status().await?;
    status.links.into_iter().next().ok_or_else(|| Failure::failed("the daemon has no link"))
}
