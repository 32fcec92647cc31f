mod authentication;
mod cells;
mod damage;
mod files;
mod queue;
mod runs;
mod sealing;
mod versions;

use rusqlite::Connection;

use super::*;
use qdistill_sim::Seeded;

fn preshared(seed: u64) -> Preshared {
    Preshared::generate(40, &*Seeded::shared(seed)).unwrap()
}

fn queue(store: &mut Store, number: u64, bits: usize) -> Raw {
    let secret = || Raw::from(Seeded::shared(number).bits(bits).unwrap());
    let batch = QueuedBatch::new(number, secret().shape(), bits.div_ceil(8), 1);
    store.queue_batch(batch, secret(), Keeping::OnDisk).unwrap();
    secret()
}

/// In pieces that fit no cell.
fn create(vault: &mut Vault, name: &str, bytes: &[u8]) -> Result<()> {
    vault.create(name, bytes.len(), |sink| bytes.chunks(333).for_each(sink))
}

fn order(slaves: &[&str]) -> qdistill_core::proto::Order {
    let slaves = slaves.iter().map(|&slave| slave.into()).collect();
    qdistill_core::proto::Order { slaves, size_bytes: 32, ..Default::default() }
}

fn copy_of_fixture(name: &str) -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    let fixture = format!("{}/../../tests/fixtures/{name}/.", env!("CARGO_MANIFEST_DIR"));
    assert!(
        std::process::Command::new("cp")
            .args(["-R", &fixture])
            .arg(folder.path())
            .status()
            .unwrap()
            .success()
    );
    folder
}
