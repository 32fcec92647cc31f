//! Sustained distilling between two daemons, beside `distill`, on loopback and across a delay.

use std::fs;
use std::process::Command;
use std::time::{Duration, Instant};

use rand::{Rng, SeedableRng};

use crate::builds;
use crate::clients::grpc_as;
use crate::clients::proto::ingest_client::IngestClient;
use crate::clients::proto::{BatchHeader, SubmitRequest};
use crate::proxy::Proxy;
use crate::support::{BINARY, Pair, Site, cpu_seconds, files_under, run_in, wait_until};

const DISTILL_BITS: usize = 32_000_000;
const DISTILL_RUNS: usize = 4;
const ERROR_RATE: f64 = 0.02;

const LOADS: [Load; 3] = [
    Load { block_bits: 1_000_000, batch_bits: 1_000_000, blocks: 1024 },
    Load { block_bits: 32_000_000, batch_bits: 1_000_000, blocks: 128 },
    Load { block_bits: 32_000_000, batch_bits: 8_000_000, blocks: 128 },
];

#[derive(Clone, Copy)]
struct Load {
    block_bits: usize,
    batch_bits: usize,
    /// Enough that filling and draining the pipeline count little.
    blocks: usize,
}

/// Runs the rows whose name, such as `cascade/3.2e7/1.0e6/20`, holds one of `filters`; all if there is none.
pub fn run(filters: &[String]) {
    println!(
        "| Reconciler | Block | Batch | Round trip | Mbit/s | Mbit a CPU-second | Of `distill`'s | Secret share |"
    );
    println!("|---|---|---|---|---|---|---|---|");
    let source = Pair::init(&[]);
    let input = source.simulate(1, DISTILL_BITS, ERROR_RATE).map(|file| fs::read(file).unwrap());
    // Removing thousands of files slows ext4's making of new ones for a minute, so that waits.
    let mut finished = Vec::new();
    for reconciler in ["ldpc", "cascade", "auto"] {
        for (load, delay_ms) in LOADS.into_iter().flat_map(|load| [(load, 0), (load, 20)]) {
            let [block, batch] =
                [load.block_bits, load.batch_bits].map(|bits| format!("{bits:.1e}"));
            let name = format!("{reconciler}/{block}/{batch}/{delay_ms}");
            if !filters.is_empty() && !filters.iter().any(|filter| name.contains(filter)) {
                continue;
            }
            // `auto` is set against the faster of the two.
            let method = if reconciler == "auto" { "cascade" } else { reconciler };
            let before = distill_rate(&source, method);
            let mut pair = Pair::init(&[]);
            let [wall, cpu, secret] =
                sustain(&mut pair, BINARY, &input, load, reconciler, delay_ms);
            finished.push(empty(pair));
            let share = 200.0 * cpu / (before + distill_rate(&source, method));
            println!(
                "| `{reconciler}` | {block} | {batch} | {delay_ms} ms | {wall:.0} | {cpu:.0} | {share:.0}% | {secret:.3} |"
            );
        }
    }
}

/// Short blocks on loopback, for each build. It runs the rows whose name, such as `sifted/auto/whole`,
/// holds one of `filters`, or all if there is none.
pub fn run_sifted(filters: &[String]) {
    let source = Pair::init(&[]);
    let input = source.simulate(1, DISTILL_BITS, ERROR_RATE).map(|file| fs::read(file).unwrap());
    let mut finished = Vec::new();
    for (reconciler, estimate) in
        [("ldpc", "whole"), ("cascade", "whole"), ("auto", "whole"), ("auto", "sample")]
    {
        let name = format!("sifted/{reconciler}/{estimate}");
        if !filters.is_empty() && !filters.iter().any(|filter| name.contains(filter)) {
            continue;
        }
        let rates = builds::compare(|binary| {
            let mut pair = Pair::init(&[]);
            for site in pair.sites() {
                site.configure("\nstrict = true\n", "\n");
                site.configure("estimate = \"whole\"", &format!("estimate = \"{estimate}\""));
            }
            let rates =
                sustain(&mut pair, binary, &input, Load { blocks: 256, ..LOADS[0] }, reconciler, 0);
            finished.push(empty(pair));
            rates
        });
        for (binary, [wall, cpu, secret]) in rates {
            println!(
                "{name}, {binary}: {wall:.0} Mbit/s, {cpu:.1} a CPU-second, a secret share of {secret:.3}"
            );
        }
    }
}

/// The CPU time of sealed daemons over that of others, in rounds that take turns.
pub fn run_sealed() {
    let source = Pair::init(&[]);
    let input = source.simulate(1, DISTILL_BITS, ERROR_RATE).map(|file| fs::read(file).unwrap());
    let mut finished = Vec::new();
    for load in [Load { blocks: 128, ..LOADS[0] }, Load { blocks: 8, ..LOADS[2] }] {
        let mut rate = |is_sealed: bool| {
            let mut pair = Pair::init(&[]);
            [&mut pair.alice, &mut pair.bob].into_iter().filter(|_| is_sealed).for_each(Site::seal);
            let rate = sustain(&mut pair, BINARY, &input, load, "cascade", 0)[1];
            finished.push(empty(pair));
            rate
        };
        let mut ratios = [false, true, false, true, false, true].map(|first| {
            let rates = [first, !first].map(&mut rate);
            rates[usize::from(first)] / rates[usize::from(!first)]
        });
        ratios.sort_by(f64::total_cmp);
        println!(
            "Blocks of {:.1e} bits: sealed, they take {:.2} times as long, of {ratios:.2?}",
            load.block_bits,
            (ratios[2] + ratios[3]) / 2.0
        );
    }
}

/// Ends the daemons, and frees the space that their files take.
fn empty(Pair { alice, bob, folder, .. }: Pair) -> tempfile::TempDir {
    drop((alice, bob));
    files_under(folder.path()).into_iter().for_each(|file| fs::write(file, []).unwrap());
    folder
}

/// Mbit a CPU-second of `distill` on 3.2e7 bits, both sides together.
fn distill_rate(source: &Pair, reconciler: &str) -> f64 {
    let before = cpu_seconds("self")[1];
    for round in 0..DISTILL_RUNS {
        let out = source.folder.path().join(format!("keys-{round}"));
        let args = [
            "distill",
            "sim-1/alice.bin",
            "sim-1/bob.bin",
            "--json",
            "--reconciler",
            reconciler,
            "--out",
        ];
        run_in(source.folder.path(), args.into_iter().chain(out.to_str())).json(0);
        fs::remove_dir_all(out).unwrap();
    }
    (DISTILL_RUNS * DISTILL_BITS) as f64 / 1e6 / (cpu_seconds("self")[1] - before)
}

/// Mbit a second, Mbit a CPU-second of the two daemons, and the share of the input that became key.
fn sustain(
    pair: &mut Pair,
    binary: &str,
    input: &[Vec<u8>; 2],
    load: Load,
    reconciler: &str,
    delay_ms: u64,
) -> [f64; 3] {
    for site in pair.sites() {
        site.configure("block_bits = 1000000", &format!("block_bits = {}", load.block_bits));
        site.configure("reconciler = \"auto\"", &format!("reconciler = \"{reconciler}\""));
    }
    let proxy = Proxy::to(pair.alice.get("peer"), Duration::from_millis(delay_ms) / 2);
    let address = if delay_ms > 0 { &proxy.address } else { pair.alice.get("peer") }.to_owned();
    for (site, options) in [(&mut pair.alice, &[][..]), (&mut pair.bob, &["--peer", &address])] {
        let mut command = Command::new(binary);
        command
            .args(["serve", "--config", site.get("config")])
            .args(options)
            .env("QDISTILL_LOG", "info");
        site.start_with(command);
    }
    pair.wait_for_link();

    let daemons = || pair.sites().iter().map(|site| cpu_seconds(site.pid())[0]).sum::<f64>();
    let start = Instant::now();
    let before = daemons();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(async {
        tokio::join!(feed(&pair.alice, &input[0], load), feed(&pair.bob, &input[1], load))
    });
    // A long block that began earlier may end later.
    wait_until("every block has given key", || {
        let status = pair.alice.status();
        assert_eq!(status["blocks_aborted"], 0, "{status}");
        status["blocks_ok"] == load.blocks
    });
    let wall = start.elapsed().as_secs_f64();
    let cpu = daemons() - before;
    let total = (load.blocks * load.block_bits) as f64;
    [total / 1e6 / wall, total / 1e6 / cpu, pair.stored_bits() as f64 / total]
}

/// Returns when the last batch's block has ended.
async fn feed(site: &Site, input: &[u8], load: Load) {
    let batches = (load.blocks * load.block_bits / load.batch_bits) as u64;
    let mut device = IngestClient::new(grpc_as(site, "device").await);
    for (number, bits) in (1..=batches).zip(input.chunks(load.batch_bits / 8).cycle()) {
        // Both sides add the same fresh bits, which keeps the errors and repeats no key.
        let mut data = vec![0; bits.len()];
        // The simulator has the seed 1, and its own stream would leave a pattern that is refused.
        rand_chacha::ChaCha8Rng::seed_from_u64(!number).fill_bytes(&mut data);
        data.iter_mut().zip(bits).for_each(|(byte, bits)| *byte ^= bits);
        let wait = number == batches;
        let header =
            Some(BatchHeader { number, bits: load.batch_bits as u64, wait, ..Default::default() });
        device
            .submit(tokio_stream::once(SubmitRequest { header, data: data.into() }))
            .await
            .unwrap();
    }
}
