//! Durable delivery of single keys to 64 gRPC clients, beside the disk's sequential syncs.

use std::os::unix::fs::FileExt;
use std::time::Instant;

use tokio::task::JoinSet;
use tonic::transport::Channel;

use crate::builds;
use crate::clients::grpc_as;
use crate::clients::proto::keys_client::KeysClient;
use crate::clients::proto::{FetchRequest, GetRequest};
use crate::support::{Pair, Site, cpu_seconds};

const CLIENTS: usize = 64;
const KEYS_EACH: usize = 125;
const ROUNDS: usize = 7;
const SIZES: [u64; 2] = [10_000, 10_000_000];

pub fn run() {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let mut pairs = SIZES.map(|_| (Pair::running(), 1));
    // The two stores take turns, so that a change in the machine's load hits both alike.
    let mut rates = [const { Vec::new() }; 2];
    for _ in 0..ROUNDS {
        for (((pair, batch), keys), rates) in pairs.iter_mut().zip(SIZES).zip(&mut rates) {
            fill(pair, batch, keys);
            let syncs = syncs_a_second(pair);
            let [draws, fetches, busy] = runtime.block_on(measure(pair));
            rates.push([syncs, draws, fetches, busy]);
        }
    }
    println!(
        "| Keys stored | Syncs a second | Draws a second | Ratio | Fetches a second | Ratio | Cores busy | Alice's MiB |"
    );
    println!("|---|---|---|---|---|---|---|---|");
    for (((pair, batch), keys), rates) in pairs.iter_mut().zip(SIZES).zip(&mut rates) {
        let [syncs, draws, fetches, busy] = [0, 1, 2, 3].map(|column| {
            rates.sort_by(|a, b| a[column].total_cmp(&b[column]));
            rates[ROUNDS / 2][column]
        });
        // A fresh process shows what the store needs, without what distilling left to the allocator.
        fill(pair, batch, keys);
        pair.alice.stop();
        pair.alice.start(&[]);
        pair.wait_for_link();
        runtime.block_on(measure(pair));
        let memory = pair.alice.resident_kib() as f64 / 1024.0;
        let ratios = [draws / syncs, fetches / syncs];
        println!(
            "| {keys} | {syncs:.0} | {draws:.0} | {:.1} | {fetches:.0} | {:.1} | {busy:.1} | {memory:.1} |",
            ratios[0], ratios[1]
        );
    }
}

/// One client takes 4,096 keys a request.
pub fn run_bulk() {
    const KEYS: u32 = 4096;
    const REQUESTS: u32 = 25;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let rates = builds::compare(|binary| {
        let mut pair = Pair::init(&[]);
        builds::start(&mut pair, binary);
        fill(&pair, &mut 1, (2 * KEYS * REQUESTS).into());
        runtime.block_on(async {
            let mut master = KeysClient::new(grpc_as(&pair.alice, "application").await);
            let mut slave = KeysClient::new(grpc_as(&pair.bob, "application").await);
            let mut seconds = [0.0; 2];
            for _ in 0..REQUESTS {
                let start = Instant::now();
                let keys = master
                    .get(GetRequest { number: KEYS, ..Default::default() })
                    .await
                    .unwrap()
                    .into_inner()
                    .keys;
                let key_ids = keys.iter().map(|key| key.key_id.clone()).collect();
                let drawn = Instant::now();
                let fetched = slave.fetch(FetchRequest { key_ids, ..Default::default() }).await;
                seconds = [
                    seconds[0] + (drawn - start).as_secs_f64(),
                    seconds[1] + drawn.elapsed().as_secs_f64(),
                ];
                assert!(fetched.unwrap().into_inner().keys == keys);
            }
            seconds.map(|seconds| f64::from(KEYS * REQUESTS) / seconds)
        })
    });
    for (binary, [draws, fetches]) in rates {
        println!("{binary}: {draws:.0} keys drawn a second, and {fetches:.0} fetched");
    }
}

fn fill(pair: &Pair, batch: &mut u64, keys: u64) {
    while let Some(missing @ 1..) = (256 * keys).checked_sub(pair.stored_bits()) {
        let files = pair.simulate(*batch, missing.clamp(100_000, 128_000_000) as usize, 0.001);
        pair.submit(*batch, &files).iter().for_each(|run| drop(run.json(0)));
        files.iter().for_each(|file| std::fs::remove_file(file).unwrap());
        *batch += 1;
    }
}

/// Overwrites one sector and syncs it, which is the least that any durable step costs.
fn syncs_a_second(pair: &Pair) -> f64 {
    let file = tempfile::tempfile_in(pair.folder.path()).unwrap();
    let start = Instant::now();
    for round in 0..=255 {
        file.write_all_at(&[round; 512], 0).unwrap();
        file.sync_all().unwrap();
    }
    256.0 / start.elapsed().as_secs_f64()
}

/// Draws on Alice, then fetches on Bob, one key a request. Gives both rates, and the cores busy while drawing.
async fn measure(pair: &Pair) -> [f64; 3] {
    let rate = |start: Instant| (CLIENTS * KEYS_EACH) as f64 / start.elapsed().as_secs_f64();
    let masters = connect(&pair.alice).await;
    let slaves = connect(&pair.bob).await;
    let processes = [pair.alice.pid(), pair.bob.pid(), std::process::id()];
    let cpu = || processes.iter().map(|pid| cpu_seconds(pid)[0]).sum::<f64>();
    let start = Instant::now();
    let before = cpu();
    let draws = masters.into_iter().map(|mut client| async move {
        let mut keys = Vec::new();
        for _ in 0..KEYS_EACH {
            keys.extend(client.get(GetRequest::default()).await.unwrap().into_inner().keys);
        }
        keys
    });
    let drawn = draws.collect::<JoinSet<_>>().join_all().await;
    let busy = (cpu() - before) / start.elapsed().as_secs_f64();
    let draw_rate = rate(start);
    let start = Instant::now();
    let fetches = slaves.into_iter().zip(drawn).map(|(mut client, keys)| async move {
        for key in keys {
            let request = FetchRequest { key_ids: vec![key.key_id.clone()], ..Default::default() };
            assert_eq!(client.fetch(request).await.unwrap().into_inner().keys, [key]);
        }
    });
    fetches.collect::<JoinSet<_>>().join_all().await;
    [draw_rate, rate(start), busy]
}

async fn connect(site: &Site) -> Vec<KeysClient<Channel>> {
    let mut clients = Vec::new();
    for _ in 0..CLIENTS {
        clients.push(KeysClient::new(grpc_as(site, "application").await));
    }
    clients
}
