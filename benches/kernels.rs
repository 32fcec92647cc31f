//! The hashes and the key length, through the library's public interface.
#![allow(missing_docs, reason = "criterion generates a public function")]

use criterion::{BenchmarkId, Criterion, Throughput, criterion_group, criterion_main};
use qdistill::bits::Bits;
use qdistill::bounds::{DEFAULT_EPS_SEC, QubitCounts};
use qdistill::hash::Family;
use rand::{RngExt, SeedableRng};

fn hashes(criterion: &mut Criterion) {
    let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(1);
    let mut random = |bits: usize| (0..bits).map(|_| rng.random::<bool>()).collect::<Bits>();
    let mut group = criterion.benchmark_group("hash to half");
    for family in [Family::ModifiedToeplitz, Family::Toeplitz] {
        for bits in [100_000, 1_000_000, 10_000_000] {
            let input = random(bits);
            let seed = random(family.seed_bits(bits, bits / 2).unwrap());
            group.throughput(Throughput::Bits(bits as u64));
            group.bench_function(BenchmarkId::new(family.name(), bits), |timer| {
                timer.iter(|| family.hash(&input, &seed, bits / 2).unwrap());
            });
        }
    }
}

fn key_length(criterion: &mut Criterion) {
    let counts = QubitCounts::new(100_000_000, 1_000_000, 30_000).unwrap();
    criterion.bench_function("qubit key length", |timer| {
        timer.iter(|| counts.length(DEFAULT_EPS_SEC).unwrap())
    });
}

criterion_group!(kernels, hashes, key_length);
criterion_main!(kernels);
