//! A fast laser link through `Ingest`, with TLS. Eight batches make one block.

use std::mem::replace;
use std::process::Command;

use prost::encoding::encode_varint;
use rand::{Rng, SeedableRng};

use crate::builds;
use crate::clients::grpc_as;
use crate::clients::proto::ingest_client::IngestClient;
use crate::clients::proto::{BatchHeader, EventsHeader, SubmitRequest};
use crate::support::{Pair, Site, cpu_seconds};

const BATCHES: u64 = 8;
const PULSES: usize = 1 << 25;
/// The pulses of a frame of bit planes.
const FRAME: usize = 1 << 18;
const INTENSITIES: [f64; 2] = [0.54, 0.13];
const ERROR_RATE: f64 = 0.0061;
/// The transmission, and the shares of basis X and of decoys. One pulse in seven is detected.
const DENSE: [f64; 3] = [0.3, 0.1, 0.12];
/// One in a thousand is.
const SPARSE: [f64; 3] = [0.003, 0.3, 0.5];
/// Each says whether its batches come as bit planes, and are queued in memory. A build that has
/// neither gets runs, and writes them.
const LINKS: [(&str, [f64; 3], bool); 3] =
    [("laser/runs", DENSE, false), ("laser/planes", DENSE, true), ("laser/sparse", SPARSE, true)];

/// One side's events in both forms, and how many they are.
#[derive(Default)]
struct Batch {
    runs: Vec<u8>,
    planes: Vec<u8>,
    events: u64,
}

pub fn run(filters: &[String]) {
    println!(
        "| Link, build | Pulses a detection | Detections a CPU-second, Alice | Bob | Alice's pulses | Peak MiB, Alice | Bob |"
    );
    println!("|---|---|---|---|---|---|---|");
    let is_asked =
        |name: &str| filters.is_empty() || filters.iter().any(|filter| name.contains(filter));
    for (name, link, is_fast) in LINKS.into_iter().filter(|link| is_asked(link.0)) {
        let batches: Vec<_> = (0..BATCHES).map(|seed| transmit(link, seed)).collect();
        let [pulses, detections] =
            [0, 1].map(|side| batches.iter().map(|batch| batch[side].events as f64).sum::<f64>());
        for (binary, [alices, bobs, alices_mib, bobs_mib]) in builds::compare(|binary| {
            distil(binary, link[2], is_fast && takes_planes(binary), &batches)
        }) {
            let [of_alice, of_bob, sent] =
                [detections / alices, detections / bobs, pulses / alices].map(|rate| rate / 1e6);
            println!(
                "| {name}, {binary} | {:.0} | {of_alice:.1}M | {of_bob:.1}M | {sent:.0}M | {alices_mib:.0} | {bobs_mib:.0} |",
                pulses / detections
            );
        }
    }
}

fn takes_planes(binary: &str) -> bool {
    let help = Command::new(binary).args(["simulate", "--help"]).output().unwrap();
    String::from_utf8_lossy(&help.stdout).contains("--packed")
}

/// Alice's CPU seconds and Bob's, and then their peak memory.
fn distil(binary: &str, decoy_share: f64, planes: bool, batches: &[[Batch; 2]]) -> [f64; 4] {
    let mut pair = Pair::init(&[]);
    for site in pair.sites() {
        let source = format!(
            "source = \"decoy\"\nintensities = {INTENSITIES:?}\nprobabilities = {:?}",
            [1.0 - decoy_share, decoy_share]
        );
        site.configure("source = \"qubit\"", &source);
        site.configure_link(if planes { "queue_in_memory = true" } else { "" });
        site.configure("block_bits = 1000000", "block_bits = 1000000000");
    }
    builds::start(&mut pair, binary);
    let cpu = || pair.sites().map(|site| cpu_seconds(site.pid())[0]);
    let before = cpu();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(async {
        tokio::join!(feed(&pair.alice, batches, 0, planes), feed(&pair.bob, batches, 1, planes))
    });
    let after = cpu();
    let [alices, bobs] = pair.sites().map(|site| site.peak_kib() as f64 / 1024.0);
    [after[0] - before[0], after[1] - before[1], alices, bobs]
}

async fn feed(site: &Site, batches: &[[Batch; 2]], side: usize, planes: bool) {
    let mut device = IngestClient::new(grpc_as(site, "device").await);
    for (number, batch) in (1..).zip(batches.iter().map(|sides| &sides[side])) {
        let events = Some(EventsHeader { intensities: side == 0, rows: 0, planes });
        let header = BatchHeader {
            number,
            bits: batch.events,
            events,
            wait: number == BATCHES,
            ..Default::default()
        };
        let mut requests = vec![SubmitRequest { header: Some(header), ..Default::default() }];
        let packed = if planes { &batch.planes } else { &batch.runs };
        requests.extend(
            packed
                .chunks(1 << 20)
                .map(|data| SubmitRequest { header: None, data: data.to_vec().into() }),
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
    let mut sent = Vec::new();
    let mut detected = Vec::new();
    for index in 0..PULSES as u64 {
        let random = rng.next_u64();
        let bit = (random >> 63) as u8;
        let basis = is_below(random, x_share);
        let level = is_below(random >> 20, decoy_share);
        sent.push(8 * bit + 4 * basis + level);
        if is_below(random >> 40, gains[usize::from(level)]) == 1 {
            let random = rng.next_u64();
            let bobs = is_below(random, x_share);
            let error = is_below(random >> 20, if bobs == basis { ERROR_RATE } else { 0.5 });
            detected.push((index, 8 * (bit ^ error) + 4 * bobs));
        }
    }
    let mut alices = Batch::default();
    let mut bobs = Batch::default();
    let mut end = 0;
    alices.push_run(0, &sent);
    for run in detected.chunk_by(|a, b| a.0 + 1 == b.0) {
        bobs.push_run(run[0].0 - end, &run.iter().map(|event| event.1).collect::<Vec<_>>());
        end = run[0].0 + run.len() as u64;
    }
    sent.chunks(FRAME).for_each(|codes| alices.push_frame([1, 0, codes.len() as u64], &[], codes));
    let mut next = 0;
    for frame in detected.chunk_by(|a, b| a.0 / FRAME as u64 == b.0 / FRAME as u64) {
        let start = frame[0].0 / FRAME as u64 * FRAME as u64;
        let codes = frame.iter().map(|event| event.1).collect::<Vec<_>>();
        if transmission > 0.1 {
            let mut mask = vec![0; FRAME / 8];
            frame
                .iter()
                .for_each(|(index, _)| mask[(index - start) as usize / 8] |= 0x80 >> (index % 8));
            bobs.push_frame([4, start - next, FRAME as u64], &mask, &codes);
            next = start + FRAME as u64;
        } else {
            let mut gaps = Vec::new();
            frame.iter().for_each(|&(index, _)| {
                encode_varint(index - replace(&mut next, index + 1), &mut gaps)
            });
            bobs.push_frame([8, 0, codes.len() as u64], &gaps, &codes);
        }
    }
    [alices, bobs]
}

impl Batch {
    fn push_run(&mut self, gap: u64, codes: &[u8]) {
        encode_varint(gap, &mut self.runs);
        encode_varint(codes.len() as u64, &mut self.runs);
        self.runs.extend(codes.chunks(2).map(|two| two[0] << 4 | two.get(1).unwrap_or(&0)));
        self.events += codes.len() as u64;
    }

    fn push_frame(&mut self, header: [u64; 3], places: &[u8], codes: &[u8]) {
        header.into_iter().for_each(|number| encode_varint(number, &mut self.planes));
        self.planes.extend(places);
        for plane in [3, 2, 0].into_iter().take(2 + header[0] as usize % 2) {
            let byte = |eight: &[u8]| {
                eight.iter().fold(0, |byte, code| byte << 1 | code >> plane & 1)
                    << (8 - eight.len())
            };
            self.planes.extend(codes.chunks(8).map(byte));
        }
    }
}
