//! Relaying across three hops: how much of the slowest hop's key reaches the ends, and what it costs a relay.

use std::process::Command;
use std::time::Instant;

use crate::support::{BINARY, Chain, Site, cpu_seconds, wait_until};

const BATCHES: &str = "--bits 8000000 --batches 40 --wait";
/// The second hop is the slowest.
const ERROR_RATES: [f64; 3] = [0.01, 0.03, 0.02];
const NO_END: &str = "fill_bits = 8000000000";

pub fn run() {
    let chain = start(NO_END, false);
    let begun = Instant::now();
    let slowest = feed(&chain);
    let fed = begun.elapsed().as_secs_f64();
    let relayed = relayed(&chain);
    println!(
        "While the hops distil: {:.1}% of the slowest hop's {:.0} Mbit, in {:.1} s to its {fed:.1} s",
        100.0 * relayed / slowest,
        slowest / 1e6,
        begun.elapsed().as_secs_f64()
    );
    drop(chain);

    for is_sealed in [false, true] {
        // The hops make their key first, so that relaying is all that the relays then do.
        let mut chain = start("fill_bits = 1", is_sealed);
        feed(&chain);
        chain.sites[0].stop();
        chain.sites[0].configure("fill_bits = 1", NO_END);
        let relays = |chain: &Chain| [1, 2].map(|relay| cpu_seconds(chain.sites[relay].pid())[0]);
        let before = relays(&chain);
        let begun = Instant::now();
        serve(&mut chain.sites[0]);
        let megabits = self::relayed(&chain) / 1e6;
        let after = relays(&chain);
        println!(
            "From stock, {}: {:.0} Mbit/s; for each CPU-second, {:.0} Mbit at b and {:.0} at c",
            if is_sealed { "sealed" } else { "not sealed" },
            megabits / begun.elapsed().as_secs_f64(),
            megabits / (after[0] - before[0]),
            megabits / (after[1] - before[1]),
        );
    }
}

fn start(fill: &str, is_sealed: bool) -> Chain {
    let mut chain = Chain::init();
    chain.sites[0].configure("# fill_bits = 67108864", fill);
    chain.sites.iter_mut().filter(|_| is_sealed).for_each(Site::seal);
    chain.sites.iter_mut().for_each(serve);
    chain.wait_for_links();
    chain
}

fn serve(site: &mut Site) {
    let mut command = Command::new(BINARY);
    command.args(["serve", "--config", site.get("config")]).env("QDISTILL_LOG", "info");
    site.start_with(command);
}

/// Feeds all hops at once, and gives the secret bits of the slowest.
fn feed(chain: &Chain) -> f64 {
    let made = |hop: usize| {
        let fed = chain.feed(hop, &format!("{BATCHES} --qber {}", ERROR_RATES[hop]));
        fed["blocks"]
            .as_array()
            .unwrap()
            .iter()
            .map(|block| block["secret_bits"].as_f64().unwrap())
            .sum()
    };
    std::thread::scope(|scope| {
        let feeders = [0, 1, 2].map(|hop| scope.spawn(move || made(hop)));
        feeders.into_iter().map(|feeder| feeder.join().unwrap()).fold(f64::INFINITY, f64::min)
    })
}

/// The ends' bits, once the slowest hop is down to less than a parcel.
fn relayed(chain: &Chain) -> f64 {
    let is_empty = || chain.sites[2].status()["stored_bits"].as_u64() < Some(50_000);
    wait_until("the slowest hop is used up", || {
        // Each look costs the relay a handshake.
        std::thread::sleep(std::time::Duration::from_millis(200));
        is_empty()
    });
    chain.relayed_bits() as f64
}
