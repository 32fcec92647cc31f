//! `qdistill demo`: two real daemons on loopback, from simulated bits to a shared key.

use std::path::Path;
use std::time::Duration;

use serde_json::json;

use super::daemon::{StopSignals, host};
use super::output::grouped;
use super::{Failure, Output};
use crate::client::{Application, DeliveredKey, Device, Recorder, Request};
use crate::distill::Input;
use crate::entropy::{Entropy, System};
use crate::node::{Config, Node, setup};
use crate::protocol::Report;
use crate::sim::SiftedChannel;
use crate::store::DEFAULT_PADS;

const BLOCK_BITS: usize = 1_000_000;
const HONEST_ERROR_RATES: [f64; 3] = [0.01, 0.025, 0.05];
const TIME_LIMIT: Duration = Duration::from_secs(120);

#[derive(clap::Args)]
pub(super) struct Args {
    /// Keep the pair running, with a status page, until interrupted
    #[arg(long)]
    watch: bool,
}

struct Site {
    node: Node,
    device: Device,
    application: Application,
}

pub(super) fn run(args: &Args, output: Output) -> Result<(), Failure> {
    let folder = tempfile::Builder::new().prefix("qdistill-demo-").tempdir();
    let folder = folder
        .map_err(|error| Failure::Failed(format!("cannot make a temporary folder: {error}")))?;
    host(async {
        // Caught, a signal still lets the folder be removed.
        let mut stop = StopSignals::listen()?;
        let sites = start_pair(folder.path()).await?;
        let result = tokio::select! {
            () = stop.next() => Ok(()),
            result = watch(&sites, output), if args.watch => result,
            shown = tokio::time::timeout(TIME_LIMIT, show(&sites, output)), if !args.watch => {
                shown.unwrap_or_else(|_| Err(Failure::failed("the daemons did not finish in time")))
            }
        };
        let [alice, bob] = sites.map(|site| site.node);
        tokio::join!(alice.stop(), bob.stop());
        result
    })
}

async fn start_pair(folder: &Path) -> Result<[Site; 2], Failure> {
    let [alice, bob] = setup::init(folder, ["127.0.0.1"; 2], 0, DEFAULT_PADS)?;
    let alice = start(Config::load(&alice.config)?).await?;
    let mut bob = Config::load(&bob.config)?;
    bob.links[0].redirect(&alice.node.addresses.peers[0].to_string())?;
    Ok([alice, start(bob).await?])
}

async fn start(mut config: Config) -> Result<Site, Failure> {
    let node = Node::start(&config).await?;
    config.listen.grpc = node.addresses.grpc.clone();
    let device = Device::of(&config, Recorder::of(&config, None)?).await?;
    Ok(Site { node, device, application: Application::of(&config).await? })
}

async fn show(sites: &[Site; 2], output: Output<'_>) -> Result<(), Failure> {
    let [alice, bob] = sites;
    output.narrate(&format!(
        "Alice ({}) and Bob ({}) are two daemons linked by mutual TLS.\n\
         Their simulated devices send blocks of {} sifted bits.\n\n{}",
        alice.node.addresses.grpc,
        bob.node.addresses.grpc,
        grouped(BLOCK_BITS as u64),
        heading(),
    ))?;
    let mut reports = Vec::new();
    for (number, error_rate) in (1..).zip(HONEST_ERROR_RATES) {
        reports.push(
            distil(sites, number, SiftedChannel { error_rate, intercepted: 0.0 }, output).await?,
        );
    }

    let [drawn, fetched] = take_key(sites, 256).await?;
    let (id, alices, bobs) =
        (&drawn.id, hex::encode(drawn.key.expose()), hex::encode(fetched.key.expose()));
    output.narrate(&format!(
        "\nAn application takes key {id} at both ends:\n  Alice  {alices}\n  Bob    {bobs}\n\n\
         Now Eve intercepts every pulse and resends it:\n\n"
    ))?;

    let attacked = SiftedChannel { error_rate: HONEST_ERROR_RATES[0], intercepted: 1.0 };
    let report = distil(sites, reports.len() as u64 + 1, attacked, output).await?;
    let ending =
        format!("\n{}\nNo key was made from that block, and the link goes on.\n", report.message());
    reports.push(report);
    output.print(
        &json!({ "blocks": reports, "key": { "key_ID": id, "alice": alices, "bob": bobs } }),
        || ending,
    )
}

/// A block a second from a drifting channel, with a visit from Eve now and then.
async fn watch(sites: &[Site; 2], output: Output<'_>) -> Result<(), Failure> {
    let page = |site: &Site| {
        site.node.addresses.metrics.map(|address| format!("http://{address}/")).unwrap_or_default()
    };
    let [alice, bob] = sites.each_ref().map(page);
    output.print(&json!({ "alice": alice, "bob": bob }), || {
        format!(
            "Alice's status page: {alice}\nBob's status page:   {bob}\nPress Ctrl-C to stop.\n\n{}",
            heading()
        )
    })?;
    let mut seconds = tokio::time::interval(Duration::from_secs(1));
    for number in 1.. {
        seconds.tick().await;
        let error_rate = 0.028 + 0.012 * libm::sin(number as f64 / 5.0);
        let intercepted = if number % 17 == 0 { 0.5 } else { 0.0 };
        let report =
            distil(sites, number, SiftedChannel { error_rate, intercepted }, output).await?;
        // Once there is a stock, an application takes each block's worth, so the store stays small.
        if report.is_ok() && number > 20 {
            take_key(sites, (report.secret_bits - report.auth_bits) as u32).await?;
        }
    }
    Ok(())
}

/// Draws a key from Alice, and fetches it from Bob.
async fn take_key([alice, bob]: &[Site; 2], size_bits: u32) -> Result<[DeliveredKey; 2], Failure> {
    let mut drawn = alice.application.get(&Request::new().size_bits(size_bits)).await?;
    let mut fetched = bob.application.fetch(drawn.iter().map(|key| &key.id), None).await?;
    match (drawn.pop(), fetched.pop()) {
        (Some(drawn), Some(fetched)) if drawn == fetched => Ok([drawn, fetched]),
        _ => Err(Failure::failed("the two ends did not get the same key")),
    }
}

/// Sends one simulated block through both daemons, and shows its row.
async fn distil(
    sites: &[Site; 2],
    number: u64,
    channel: SiftedChannel,
    output: Output<'_>,
) -> Result<Report, Failure> {
    let seed = (&System as &dyn Entropy).array().map_err(Failure::failed)?;
    let [alices, bobs] = channel.transmit(BLOCK_BITS, u64::from_le_bytes(seed)).map(Input::bits);
    let [alice, bob] = sites.each_ref().map(|site| &site.device);
    let (alices, bobs) = (alice.batch(number, alices)?, bob.batch(number, bobs)?);
    let (report, _) = tokio::try_join!(alice.submit_and_wait(&alices), bob.submit_and_wait(&bobs))?;
    let report = report.ok_or_else(|| Failure::failed("the daemon sent no report"))?;
    output.narrate(&row([
        number.to_string(),
        report.error_rate.map_or("-".into(), |rate| format!("{:.2}%", 100.0 * rate)),
        if report.is_ok() { grouped(report.leak_bits) } else { "-".into() },
        if report.is_ok() { grouped(report.refund_bits) } else { "-".into() },
        report.efficiency.map_or("-".into(), |efficiency| format!("{efficiency:.3}")),
        grouped(report.secret_bits),
        report.reason.as_ref().map_or("ok".into(), |reason| format!("aborted: {reason}")),
    ]))?;
    Ok(report)
}

fn heading() -> String {
    row(["block", "error rate", "leaked", "refunded", "efficiency", "secret bits", "result"]
        .map(String::from))
}

fn row([block, rate, leaked, refunded, efficiency, secret, result]: [String; 7]) -> String {
    format!(
        "{block:>7}{rate:>12}{leaked:>10}{refunded:>10}{efficiency:>12}{secret:>13}  {result}\n"
    )
}
