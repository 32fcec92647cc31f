//! Daemons in this process, their devices and applications, and the table of their blocks.

use std::collections::HashMap;
use std::time::Duration;

use crate::cli::output::grouped;
use crate::cli::{Failure, Output};
use qdistill_client::{Application, DeliveredKey, Device, Recorder, Request};
use qdistill_core::entropy::{Entropy, System};
use qdistill_core::protocol::{Report, Role};
use qdistill_daemon::{Node, setup};
use qdistill_local::distill::Input;
use qdistill_sim::SiftedChannel;
use qdistill_site::Config;

pub(super) const BLOCK_BITS: usize = 1_000_000;

pub(in crate::cli) struct Site {
    pub(in crate::cli) node: Node,
    pub(super) application: Application,
    /// A device for each of the node's hops, in order.
    pub(in crate::cli) devices: Vec<Device>,
}

impl Site {
    pub(super) fn page(&self) -> String {
        self.node.addresses.metrics.map(|address| format!("http://{address}/")).unwrap_or_default()
    }
}

/// Starts the daemons. Each Alice comes before her Bob, who is told the port that she got.
pub(in crate::cli) async fn start(files: Vec<setup::Site>) -> Result<Vec<Site>, Failure> {
    let mut sites = Vec::new();
    let mut addresses = HashMap::<String, String>::new();
    for site in files {
        let mut config = Config::load(&site.config)?;
        for link in &mut config.links {
            addresses.get(&link.name).map_or(Ok(()), |address| link.redirect(address))?;
        }
        let node = Node::start(&config).await?;
        let mut devices = Vec::new();
        let listening = config
            .links
            .iter()
            .filter(|link| link.role == Role::Alice)
            .map(|link| link.name.clone());
        addresses.extend(listening.zip(node.addresses.peers.iter().map(ToString::to_string)));
        config.listen.grpc = node.addresses.grpc.clone();
        for link in config.links.iter().filter(|link| !link.is_relayed()) {
            devices.push(Device::of(&config, Recorder::of(&config, Some(&link.name))?).await?);
        }
        sites.push(Site { node, devices, application: Application::of(&config).await? });
    }
    Ok(sites)
}

/// Requests a key from the first node, and fetches it from the last.
pub(super) async fn take_key(sites: &[Site], size_bits: u32) -> Result<[DeliveredKey; 2], Failure> {
    let alice = &sites[0];
    let bob = &sites[sites.len() - 1];
    let mut drawn = alice
        .application
        .get(&Request::new().size_bits(size_bits).wait(Duration::from_secs(30)))
        .await?;
    let mut fetched = bob.application.fetch(drawn.iter().map(|key| &key.id), None).await?;
    match (drawn.pop(), fetched.pop()) {
        (Some(drawn), Some(fetched)) if drawn == fetched => Ok([drawn, fetched]),
        _ => Err(Failure::failed("the two ends did not get the same key")),
    }
}

/// Sends one simulated block through the first two daemons, and shows its row under `label`.
pub(super) async fn distil(
    sites: &[Site],
    label: impl ToString,
    number: u64,
    channel: SiftedChannel,
    output: Output,
) -> Result<Report, Failure> {
    let seed = (&System as &dyn Entropy).array().map_err(Failure::failed)?;
    let [alices, bobs] = channel.transmit(BLOCK_BITS, u64::from_le_bytes(seed)).map(Input::bits);
    let alice = &sites[0].devices[sites[0].devices.len() - 1];
    let bob = &sites[1].devices[0];
    let alices = alice.batch(number, alices)?;
    let bobs = bob.batch(number, bobs)?;
    let (report, _) = tokio::try_join!(alice.submit_and_wait(&alices), bob.submit_and_wait(&bobs))?;
    let report = report.ok_or_else(|| Failure::failed("the daemon sent no report"))?;
    output.narrate(&row([
        label.to_string(),
        report.error_rate.map_or("-".into(), |rate| format!("{:.2}%", 100.0 * rate)),
        if report.is_ok() { grouped(report.leak_bits) } else { "-".into() },
        if report.is_ok() { grouped(report.refund_bits) } else { "-".into() },
        report.efficiency.map_or("-".into(), |efficiency| format!("{efficiency:.3}")),
        grouped(report.secret_bits),
        report.reason.as_ref().map_or("ok".into(), |reason| format!("aborted: {reason}")),
    ]))?;
    Ok(report)
}

pub(super) fn heading(label: &str) -> String {
    row([label, "error rate", "leaked", "refunded", "efficiency", "secret bits", "result"]
        .map(String::from))
}

fn row([block, rate, leaked, refunded, efficiency, secret, result]: [String; 7]) -> String {
    format!(
        "{block:>7}{rate:>12}{leaked:>10}{refunded:>10}{efficiency:>12}{secret:>13}  {result}\n"
    )
}
