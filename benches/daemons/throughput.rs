//! Sustained distilling between two daemons, beside `distill`, on loopback and across a delay.

use std::fs;
use std::time::{Duration, Instant};

use crate::clients::grpc_as;
use crate::clients::proto::ingest_client::IngestClient;
use crate::clients::proto::{BatchHeader, SubmitRequest};
use crate::proxy::Proxy;
use crate::support::{Pair, Site, cpu_seconds, run_in, wait_until};

const TOTAL_BITS: usize = 512_000_000;
const BATCH_BITS: usize = 1_000_000;
const ERROR_RATE: f64 = 0.02;

pub fn run() {
    println!(
        "| Reconciler | Block bits | Round trip | Mbit/s | Mbit a CPU-second | Of `distill`'s | Secret share |"
    );
    println!("|---|---|---|---|---|---|---|");
    let source = Pair::init(&[]);
    let input = source.simulate(1, TOTAL_BITS, ERROR_RATE).map(|file| fs::read(file).unwrap());
    for reconciler in ["ldpc", "cascade", "auto"] {
        for (block_bits, delay_ms) in
            [(1_000_000, 0), (1_000_000, 20), (32_000_000, 0), (32_000_000, 20)]
        {
            // Hundreds of round trips a block would take minutes, which is why `auto` exists.
            if reconciler == "cascade" && delay_ms > 0 {
                continue;
            }
            // `auto` is set against `distill` with its default.
            let yardstick =
                distill_rate(&source, if reconciler == "auto" { "ldpc" } else { reconciler });
            let [wall, cpu, secret] = sustain(&input, reconciler, block_bits, delay_ms);
            let share = 100.0 * cpu / yardstick;
            println!(
                "| {reconciler} | {block_bits} | {delay_ms} ms | {wall:.0} | {cpu:.0} | {share:.0}% | {secret:.3} |"
            );
        }
    }
}

/// Mbit a CPU-second of `distill` on 3.2e7 bits, both sides together.
fn distill_rate(source: &Pair, reconciler: &str) -> f64 {
    source.simulate(2, 32_000_000, ERROR_RATE);
    let before = cpu_seconds("self")[1];
    for round in 0..2 {
        let out = source.folder.path().join(format!("keys-{round}"));
        let args = [
            "distill",
            "sim-2/alice.bin",
            "sim-2/bob.bin",
            "--json",
            "--reconciler",
            reconciler,
            "--out",
        ];
        run_in(source.folder.path(), args.into_iter().chain(out.to_str())).json(0);
        fs::remove_dir_all(out).unwrap();
    }
    2.0 * 32.0 / (cpu_seconds("self")[1] - before)
}

/// Mbit a second, Mbit a CPU-second of the two daemons, and the share of the input that became key.
fn sustain(input: &[Vec<u8>; 2], reconciler: &str, block_bits: usize, delay_ms: u64) -> [f64; 3] {
    let mut pair = Pair::init(&[]);
    for site in pair.sites() {
        site.configure("block_bits = 1000000", &format!("block_bits = {block_bits}"));
        site.configure("reconciler = \"auto\"", &format!("reconciler = \"{reconciler}\""));
    }
    let proxy = Proxy::to(pair.alice.get("peer"), Duration::from_millis(delay_ms) / 2);
    let address = if delay_ms > 0 { &proxy.address } else { pair.alice.get("peer") }.to_owned();
    pair.alice.start(&[]);
    pair.bob.start(&["--peer", &address]);
    pair.wait_for_link();

    let daemons = || pair.sites().iter().map(|site| cpu_seconds(site.pid())[0]).sum::<f64>();
    let (start, before) = (Instant::now(), daemons());
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime
        .block_on(async { tokio::join!(feed(&pair.alice, &input[0]), feed(&pair.bob, &input[1])) });
    let (wall, cpu) = (start.elapsed().as_secs_f64(), daemons() - before);
    wait_until("every block has given key", || {
        pair.alice.status()["blocks_ok"] == TOTAL_BITS / block_bits
    });
    let total = TOTAL_BITS as f64;
    [total / 1e6 / wall, total / 1e6 / cpu, pair.stored_bits() as f64 / total]
}

/// Returns when the last batch's block has ended.
async fn feed(site: &Site, input: &[u8]) {
    let mut device = IngestClient::new(grpc_as(site, "device").await);
    for (number, data) in (1..).zip(input.chunks(BATCH_BITS / 8)) {
        let wait = number == (TOTAL_BITS / BATCH_BITS) as u64;
        let header =
            Some(BatchHeader { number, bits: BATCH_BITS as u64, wait, ..Default::default() });
        device
            .submit(tokio_stream::once(SubmitRequest { header, data: data.to_vec() }))
            .await
            .unwrap();
    }
}
