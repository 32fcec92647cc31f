//! The speed of each hash path, and of reading and testing a hardware generator.

use std::time::{Duration, Instant};

use rand::SeedableRng;

use qdistill_core::bits::Bits;
use qdistill_core::entropy::{Device, Entropy};
use qdistill_core::gf2::Path;
use qdistill_core::hash::Family;

pub fn print_hashing() {
    let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(1);
    println!("Modified Toeplitz to half the length, in Mbit/s:");
    for bits in [1_000_000, 10_000_000, 100_000_000] {
        let [input, seed] = [bits, bits - 1].map(|bits| Bits::random(bits, &mut rng));
        for (name, path) in Path::detect() {
            let Some(path) = path else { continue };
            let hash = || Family::ModifiedToeplitz.hash_by(path, &input, &seed, bits / 2).unwrap();
            println!("  {bits:.0e} bits, {name}: {:.1}", millions_a_second(bits, hash));
        }
    }
}

/// The system's generator stands in for a device.
pub fn print_generator() {
    let device = Device::open("/dev/urandom".as_ref()).unwrap();
    let mut bytes = vec![0; 1 << 24];
    let rate = millions_a_second(bytes.len(), || device.fill(&mut bytes).unwrap());
    println!("A generator is read and tested at {rate:.0} MB/s.");
}

fn millions_a_second<T>(items: usize, mut work: impl FnMut() -> T) -> f64 {
    let start = Instant::now();
    let mut done = 0;
    while start.elapsed() < Duration::from_secs(2) {
        std::hint::black_box(work());
        done += items;
    }
    done as f64 / 1e6 / start.elapsed().as_secs_f64()
}
