//! Two devices that feed their daemons, and go on through a restart of either daemon or of themselves.
//!
//!     cargo run --example device -- ALICE_CONFIG BOB_CONFIG BATCHES
//!
//! Random events stand in for the optics. Real devices are two programs, which agree on each number
//! over their own channel.

use std::time::{Duration, Instant};

use qdistill::client::{Device, Error};
use qdistill::{Basis, Event, Input};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha20Rng;

const PULSES: u64 = 2_000_000;
const PATIENCE: Duration = Duration::from_secs(60);

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let [alices, bobs, batches] = &arguments[..] else {
        return Err("give Alice's configuration, Bob's, and a number of batches".into());
    };
    let alice = patiently(async || Device::from_config(alices, None).await).await?;
    let bob = patiently(async || Device::from_config(bobs, None).await).await?;
    let mut seed = [0; 32];
    getrandom::fill(&mut seed)?;

    let mut number = first_free(&alice, &bob).await?;
    let mut rng = ChaCha20Rng::from_seed(seed);
    for _ in 0..batches.parse()? {
        let (sent, detected) = record(&mut rng);
        let sent = alice.batch(number, sent)?;
        let detected = bob.batch(number, detected)?;
        // A reply may be lost, so the same batch is sent again, and never under a new number.
        match tokio::try_join!(
            patiently(async || alice.submit(&sent).await),
            patiently(async || bob.submit(&detected).await)
        ) {
            Ok(_) => {
                println!("batch {number} is queued");
                number += 1;
            }
            // One daemon may have taken its half, so these events are given up.
            Err(error @ Error::NumberUsed(_)) => {
                eprintln!("batch {number} is dropped: {error}");
                number = first_free(&alice, &bob).await?;
            }
            Err(error) => return Err(error.into()),
        }
    }
    Ok(())
}

/// A counter of the device's own would start again from 1.
async fn first_free(alice: &Device, bob: &Device) -> Result<u64, Error> {
    let hers = patiently(async || alice.next_batch().await).await?;
    Ok(hers.max(patiently(async || bob.next_batch().await).await?))
}

/// Tries again while a daemon is down or full.
async fn patiently<T>(call: impl AsyncFn() -> Result<T, Error>) -> Result<T, Error> {
    let deadline = Instant::now() + PATIENCE;
    let mut pause = Duration::from_millis(100);
    loop {
        match call().await {
            Err(error @ Error::Unavailable(_)) if Instant::now() < deadline => {
                eprintln!("trying again: {error}")
            }
            result => return result,
        }
        tokio::time::sleep(pause).await;
        pause = (2 * pause).min(Duration::from_secs(5));
    }
}

/// Alice lists every photon that she sent. Bob detects six in ten, with 2% errors.
fn record(rng: &mut ChaCha20Rng) -> (Input, Input) {
    let mut sent = Vec::new();
    let mut detected = Vec::new();
    for index in 0..PULSES {
        let bit = rng.random();
        let [hers, his] = [(); 2].map(|()| if rng.random() { Basis::X } else { Basis::Z });
        sent.push(Event::new(index, bit, hers));
        if rng.random_bool(0.6) {
            detected.push(Event::new(
                index,
                bit ^ rng.random_bool(if his == hers { 0.02 } else { 0.5 }),
                his,
            ));
        }
    }
    (Input::events(sent), Input::events(detected))
}
