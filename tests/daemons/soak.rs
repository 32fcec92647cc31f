//! Ten thousand blocks with applications drawing at both ends. Linux only.

use std::fs;

use rand::{Rng, RngExt, SeedableRng};

use crate::clients::grpc_as;
use crate::clients::proto::ingest_client::IngestClient;
use crate::clients::proto::keys_client::KeysClient;
use crate::clients::proto::*;
use crate::support::*;

const BLOCKS: u64 = 12_000;
/// By then the pre-shared pads are used up and the journal has filled.
const WARM_UP: u64 = 3000;
const BLOCK_BYTES: usize = 4000;

/// Memory in KiB, open files, and bytes on disk.
fn footprint(site: &Site) -> [u64; 3] {
    let handles = fs::read_dir(format!("/proc/{}/fd", site.pid())).unwrap().count() as u64;
    let sizes =
        files_under(&site.home.join("store")).into_iter().filter_map(|file| file.metadata().ok());
    [site.resident_kib(), handles, sizes.map(|meta| meta.len()).sum()]
}

#[tokio::test]
#[ignore = "a long soak; it must run as root to count the daemons' open files"]
async fn soak_memory_handles_and_disk_stay_flat() {
    let mut pair = Pair::init(&[]);
    for site in pair.sites() {
        site.configure("store = ", "max_journal_bytes = 200000\nstore = ");
        site.configure("reconciler = \"auto\"", "reconciler = \"ldpc\"");
    }
    pair.start();
    let mut devices = Vec::new();
    let mut applications = Vec::new();
    for site in pair.sites() {
        devices.push(IngestClient::new(grpc_as(site, "device").await));
        applications.push(KeysClient::new(grpc_as(site, "application").await));
    }
    let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(1);
    let mut samples = Vec::new();
    for number in 1..=BLOCKS {
        let mut data = vec![0; BLOCK_BYTES];
        rng.fill_bytes(&mut data);
        let mut report = None;
        for (device, wait) in devices.iter_mut().zip([false, true]) {
            let header = Some(BatchHeader {
                number,
                bits: 8 * BLOCK_BYTES as u64,
                wait,
                ..Default::default()
            });
            let request = SubmitRequest { header, data: data.clone().into() };
            report = device.submit(tokio_stream::once(request)).await.unwrap().into_inner().report;
            data.iter_mut().for_each(|byte| {
                *byte ^= u8::from(rng.random_ratio(1, 6)) << rng.random_range(0..8)
            });
        }
        let report = report.unwrap();
        assert_eq!(report.status, "ok", "{report:?}");
        let master = number as usize % 2;
        let size_bits = (report.secret_bits - report.auth_bits) as u32;
        let request = GetRequest { size_bits, wait_ms: 5000, ..Default::default() };
        let keys = applications[master].get(request).await.unwrap().into_inner().keys;
        let request = FetchRequest { key_ids: vec![keys[0].key_id.clone()], ..Default::default() };
        assert_eq!(applications[1 - master].fetch(request).await.unwrap().into_inner().keys, keys);
        if number % WARM_UP == 0 {
            samples.push(pair.sites().map(footprint));
            println!(
                "after {number} blocks, KiB, handles and bytes: {:?}",
                samples.last().unwrap()
            );
        }
    }
    let first = samples[0].as_flattened();
    let last = samples[samples.len() - 1].as_flattened();
    assert!(
        first.iter().zip(last).all(|(first, last)| *last <= first + first / 5 + 2),
        "{samples:?}"
    );
}
