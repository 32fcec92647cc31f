//! `qdistill demo`: real daemons on loopback, from simulated bits to a shared key.

mod chain;
pub(super) mod sites;

use std::time::Duration;

use serde_json::json;

use sites::{BLOCK_BITS, Site, distil, heading, take_key};

use super::daemon::{StopSignals, host};
use super::output::grouped;
use super::{Failure, Output};
use qdistill_daemon::setup;
use qdistill_link::store::DEFAULT_PADS;
use qdistill_sim::SiftedChannel;

const HONEST_ERROR_RATES: [f64; 3] = [0.01, 0.025, 0.05];
const TIME_LIMIT: Duration = Duration::from_secs(120);

#[derive(clap::Args)]
pub(super) struct Args {
    /// Keep the daemons running, with their status pages, until interrupted
    #[arg(long)]
    watch: bool,
    /// Run four daemons in a row, whose ends get a key through the two between
    #[arg(long)]
    chain: bool,
}

pub(super) fn run(args: &Args, output: Output) -> Result<(), Failure> {
    let folder = tempfile::Builder::new().prefix("qdistill-demo-").tempdir();
    let folder = folder
        .map_err(|error| Failure::Failed(format!("cannot make a temporary folder: {error}")))?;
    host(async {
        // Signals are caught, so that the folder is still removed.
        let mut stop = StopSignals::listen()?;
        let sites = sites::start(match args.chain {
            true => setup::init_chain(
                folder.path(),
                chain::NAMES.map(|name| (name, "127.0.0.1")).into(),
                0,
                DEFAULT_PADS,
            )?,
            false => setup::init(folder.path(), ["127.0.0.1"; 2], 0, DEFAULT_PADS)?,
        })
        .await?;
        let story = async {
            match (args.chain, args.watch) {
                (false, false) => show(&sites, output).await,
                (false, true) => watch(&sites, output).await,
                (true, false) => chain::show(&sites, output).await,
                (true, true) => chain::watch(&sites, output).await,
            }
        };
        let result = tokio::select! {
            () = stop.next() => Ok(()),
            result = story => result,
            () = tokio::time::sleep(TIME_LIMIT), if !args.watch => Err(Failure::failed("the daemons did not finish in time")),
        };
        sites
            .into_iter()
            .map(|site| site.node.stop())
            .collect::<tokio::task::JoinSet<()>>()
            .join_all()
            .await;
        result
    })
}

async fn show(sites: &[Site], output: Output) -> Result<(), Failure> {
    let alice = &sites[0];
    let bob = &sites[1];
    output.narrate(&format!(
        "Alice ({}) and Bob ({}) are two daemons linked by mutual TLS.\n\
         Their simulated devices send blocks of {} sifted bits.\n\n{}",
        alice.node.addresses.grpc,
        bob.node.addresses.grpc,
        grouped(BLOCK_BITS as u64),
        heading("block"),
    ))?;
    let mut reports = Vec::new();
    for (number, error_rate) in (1..).zip(HONEST_ERROR_RATES) {
        reports.push(
            distil(sites, number, number, SiftedChannel { error_rate, intercepted: 0.0 }, output)
                .await?,
        );
    }

    let [drawn, fetched] = take_key(sites, 256).await?;
    let id = &drawn.id;
    let alices = hex::encode(drawn.key.expose());
    let bobs = hex::encode(fetched.key.expose());
    output.narrate(&format!(
        "\nAn application takes key {id} at both ends:\n  Alice  {alices}\n  Bob    {bobs}\n\n\
         Now Eve intercepts every pulse and resends it:\n\n"
    ))?;

    let attacked = SiftedChannel { error_rate: HONEST_ERROR_RATES[0], intercepted: 1.0 };
    let number = reports.len() as u64 + 1;
    let report = distil(sites, number, number, attacked, output).await?;
    let ending =
        format!("\n{}\nNo key was made from that block, and the link goes on.\n", report.message());
    reports.push(report);
    output.print(
        &json!({ "blocks": reports, "key": { "key_ID": id, "alice": alices, "bob": bobs } }),
        || ending,
    )
}

/// Distils a block a second from a drifting channel, which Eve attacks now and then.
async fn watch(sites: &[Site], output: Output) -> Result<(), Failure> {
    let [alice, bob] = [&sites[0], &sites[1]].map(Site::page);
    output.print(&json!({ "alice": alice, "bob": bob }), || {
        format!(
            "Alice's status page: {alice}\nBob's status page:   {bob}\nPress Ctrl-C to stop.\n\n{}",
            heading("block")
        )
    })?;
    let mut seconds = tokio::time::interval(Duration::from_secs(1));
    for number in 1.. {
        seconds.tick().await;
        let error_rate = 0.028 + 0.012 * libm::sin(number as f64 / 5.0);
        let intercepted = if number % 17 == 0 { 0.5 } else { 0.0 };
        let report =
            distil(sites, number, number, SiftedChannel { error_rate, intercepted }, output)
                .await?;
        // Once the key pool has some key, an application takes each block's worth, so the store
        // stays small.
        if report.is_ok() && number > 20 {
            take_key(sites, (report.secret_bits - report.auth_bits) as u32).await?;
        }
    }
    Ok(())
}
