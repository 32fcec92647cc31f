//! A fast laser link through `Ingest`, with TLS and the durable store. Eight batches make one block.

use prost::encoding::encode_varint;
use rand::{Rng, SeedableRng};

use crate::builds;
use crate::clients::grpc_as;
use crate::clients::proto::ingest_client::IngestClient;
use crate::clients::proto::{BatchHeader, EventsHeader, SubmitRequest};
use crate::support::{Pair, Site, cpu_seconds};

const BATCHES: u64 = 8;
const PULSES: usize = 1 << 25;
const INTENSITIES: [f64; 2] = [0.54, 0.13];
const ERROR_RATE: f64 = 0.0061;
/// The transmission, and the shares of basis X and of decoys. One pulse in seven is detected.
const DENSE: [f64; 3] = [0.3, 0.1, 0.12];
/// One in a thousand is.
const SPARSE: [f64; 3] = [0.003, 0.3, 0.5];
/// Each with a line for the configuration.
const LINKS: [(&str, [f64; 3], &str); 3] = [
    ("laser/dense", DENSE, ""),
    ("laser/sparse", SPARSE, ""),
    ("laser/memory", DENSE, "queue_in_memory = true"),
];

/// One side's events, and how many they are.
#[derive(Default)]
struct Batch {
    packed: Vec<u8>,
    events: u64,
}

pub fn run(filters: &[String]) {
    println!(
        "| Link, build | Pulses a detection | Detections a CPU-second, Alice | Bob | Alice's pulses | Peak MiB, Alice | Bob |"
    );
    println!("|---|---|---|---|---|---|---|");
    let is_asked =
        |name: &str| filters.is_empty() || filters.iter().any(|filter| name.contains(filter));
    for (name, link, setting) in LINKS.into_iter().filter(|link| is_asked(link.0)) {
        let batches: Vec<_> = (0..BATCHES).map(|seed| transmit(link, seed)).collect();
        let [pulses, detections] =
            [0, 1].map(|side| batches.iter().map(|batch| batch[side].events as f64).sum::<f64>());
        for (binary, [alices, bobs, alices_mib, bobs_mib]) in
            builds::compare(|binary| distil(binary, link[2], setting, &batches))
        {
            let [of_alice, of_bob, sent] =
                [detections / alices, detections / bobs, pulses / alices].map(|rate| rate / 1e6);
            println!(
                "| {name}, {binary} | {:.0} | {of_alice:.1}M | {of_bob:.1}M | {sent:.0}M | {alices_mib:.0} | {bobs_mib:.0} |",
                pulses / detections
            );
        }
    }
}

/// Alice's CPU seconds and Bob's, and then their peak memory.
fn distil(binary: &str, decoy_share: f64, setting: &str, batches: &[[Batch; 2]]) -> [f64; 4] {
    let mut pair = Pair::init(&[]);
    for site in pair.sites() {
        let source = format!(
            "source = \"decoy\"\nintensities = {INTENSITIES:?}\nprobabilities = {:?}",
            [1.0 - decoy_share, decoy_share]
        );
        site.configure("source = \"qubit\"", &source);
        site.configure_link(setting);
        site.configure("block_bits = 1000000", "block_bits = 1000000000");
    }
    builds::start(&mut pair, binary);
    let cpu = || pair.sites().map(|site| cpu_seconds(site.pid())[0]);
    let before = cpu();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(async {
        tokio::join!(feed(&pair.alice, batches, 0), feed(&pair.bob, batches, 1))
    });
    let (after, [alices, bobs]) = (cpu(), pair.sites().map(|site| site.peak_kib() as f64 / 1024.0));
    [after[0] - before[0], after[1] - before[1], alices, bobs]
}

async fn feed(site: &Site, batches: &[[Batch; 2]], side: usize) {
    let mut device = IngestClient::new(grpc_as(site, "device").await);
    for (number, Batch { packed, events: bits }) in
        (1..).zip(batches.iter().map(|sides| &sides[side]))
    {
        let events = Some(EventsHeader { intensities: side == 0, ..Default::default() });
        let header = BatchHeader {
            number,
            bits: *bits,
            events,
            wait: number == BATCHES,
            ..Default::default()
        };
        let mut requests = vec![SubmitRequest { header: Some(header), data: Vec::new() }];
        requests.extend(
            packed.chunks(1 << 20).map(|data| SubmitRequest { header: None, data: data.into() }),
        );
        let report = device.submit(tokio_stream::iter(requests)).await.unwrap().into_inner().report;
        assert!(report.as_ref().is_none_or(|report| report.secret_bits > 0), "{report:?}");
    }
}

fn transmit([transmission, x_share, decoy_share]: [f64; 3], seed: u64) -> [Batch; 2] {
    let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(seed);
    let is_below = |random: u64, chance: f64| {
        u8::from(((random & 0xf_ffff) as f64) < chance * f64::from(1 << 20))
    };
    let gains = INTENSITIES.map(|mean| 1.0 - (-mean * transmission).exp());
    let (mut sent, mut detected) = (Vec::new(), Vec::new());
    for index in 0..PULSES as u64 {
        let random = rng.next_u64();
        let (bit, basis, level) =
            ((random >> 63) as u8, is_below(random, x_share), is_below(random >> 20, decoy_share));
        sent.push(8 * bit + 4 * basis + level);
        if is_below(random >> 40, gains[usize::from(level)]) == 1 {
            let random = rng.next_u64();
            let bobs = is_below(random, x_share);
            let error = is_below(random >> 20, if bobs == basis { ERROR_RATE } else { 0.5 });
            detected.push((index, 8 * (bit ^ error) + 4 * bobs));
        }
    }
    let (mut alices, mut bobs, mut end) = (Batch::default(), Batch::default(), 0);
    alices.push_run(0, &sent);
    for run in detected.chunk_by(|a, b| a.0 + 1 == b.0) {
        bobs.push_run(run[0].0 - end, &run.iter().map(|event| event.1).collect::<Vec<_>>());
        end = run[0].0 + run.len() as u64;
    }
    [alices, bobs]
}

impl Batch {
    fn push_run(&mut self, gap: u64, codes: &[u8]) {
        encode_varint(gap, &mut self.packed);
        encode_varint(codes.len() as u64, &mut self.packed);
        self.packed.extend(codes.chunks(2).map(|two| two[0] << 4 | two.get(1).unwrap_or(&0)));
        self.events += codes.len() as u64;
    }
}
