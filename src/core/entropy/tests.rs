use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use base64::Engine;
use rand::{Rng, RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rustix::fs::{CWD, Mode, mkfifoat};

use super::health::{
    FEWEST_VALUES, HealthTests, PIECE_BYTES, PROPORTION_CUTOFF, RUN_CUTOFF, WINDOW,
};
use super::supply::Supply;
use super::*;

fn random(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    ChaCha8Rng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}

/// The first flaw, and how many bytes were released before it.
fn first_flaw(bytes: &[u8]) -> Option<(OutputFault, usize)> {
    let mut health = HealthTests::new().unwrap();
    let mut pieces = bytes.chunks_exact(PIECE_BYTES).enumerate();
    pieces.find_map(|(number, piece)| Some((health.check(piece).err()?, number * PIECE_BYTES)))
}

fn at_start_up(bytes: impl IntoIterator<Item = u8>) -> Option<OutputFault> {
    let piece: Vec<u8> = bytes.into_iter().take(PIECE_BYTES).collect();
    assert_eq!(piece.len(), PIECE_BYTES);
    first_flaw(&piece).map(|(flaw, _)| flaw)
}

#[test]
fn uniform_bytes_pass_and_so_does_a_slight_bias() {
    assert_eq!(first_flaw(&random(1, 1 << 24)), None);
    let mut rng = ChaCha8Rng::seed_from_u64(2);
    let byte = |_| (0..8).fold(0, |byte, _| byte << 1 | u8::from(rng.random_bool(0.52)));
    assert_eq!(first_flaw(&(0..1 << 19).map(byte).collect::<Vec<u8>>()), None);
}

#[test]
fn the_cutoffs_have_the_stated_chances() {
    let lg_choose = |n: usize, k: usize| -> f64 {
        (0..k).map(|i| ((n - i) as f64 / (i + 1) as f64).log2()).sum()
    };
    assert_eq!(RUN_CUTOFF, 1 + 96 / 6);
    let others = WINDOW - 1;
    let term = |k: usize| {
        (lg_choose(others, k) - 6.0 * k as f64 + (others - k) as f64 * (63.0f64 / 64.0).log2())
            .exp2()
    };
    let tail = |cutoff: usize| (cutoff - 1..=others).map(term).sum::<f64>().log2();
    assert!(tail(PROPORTION_CUTOFF) <= -96.0 && tail(PROPORTION_CUTOFF - 1) > -96.0);
    let few = FEWEST_VALUES as usize - 1;
    assert!(lg_choose(256, few) + WINDOW as f64 * (few as f64 / 256.0).log2() < -128.0);
}

#[test]
fn each_kind_of_bad_output_fails_the_start_up_test() {
    let good = random(3, PIECE_BYTES);
    let changed = |change: &dyn Fn(usize, u8) -> u8| {
        at_start_up(good.iter().enumerate().map(|(position, &byte)| change(position, byte)))
    };
    let run =
        |len| changed(&|position, byte| if (99..99 + len).contains(&position) { 7 } else { byte });
    assert_eq!((run(RUN_CUTOFF - 1), run(RUN_CUTOFF)), (None, Some(OutputFault::Run)));
    assert_eq!(changed(&|_, byte| if byte < 64 { 0 } else { byte }), Some(OutputFault::Proportion));
    let decimal: String = good.iter().map(|byte| format!("{byte}\r\n")).collect();
    for text in [hex::encode(&good), base64::prelude::BASE64_STANDARD.encode(&good), decimal] {
        assert_eq!(at_start_up(text.bytes()), Some(OutputFault::Text));
    }
    let with_parity = |_, byte: u8| byte ^ (byte.count_ones() % 2) as u8;
    assert_eq!(changed(&with_parity), Some(OutputFault::FewValues));
    for width in [1, 2, 3, 4, 6, 8, 16, 32] {
        let stuck = changed(&|position, byte| byte | u8::from(position % width == width - 1) << 5);
        assert!(
            matches!(stuck, Some(OutputFault::Bit { bit, .. }) if bit % 8 == 5),
            "{width}: {stuck:?}"
        );
    }
    for width in [1, 2, 4, 8, 16, 32, 64] {
        let twice = good.chunks(width).flat_map(|word| [word, word]).flatten().copied();
        assert!(at_start_up(twice).is_some(), "{width}");
    }
    assert!(at_start_up((0u32..).flat_map(u32::to_le_bytes)).is_some());
}

#[test]
fn a_lesser_bias_of_one_bit_in_a_word_shows_in_time() {
    let mut bytes = random(4, 64 * PIECE_BYTES);
    let mut rng = ChaCha8Rng::seed_from_u64(5);
    bytes
        .iter_mut()
        .step_by(8)
        .for_each(|byte| *byte = *byte & !1 | u8::from(rng.random_bool(0.6)));
    assert!(matches!(first_flaw(&bytes), Some((OutputFault::Bit { width: 8, bit: 0, .. }, _))));
}

#[test]
fn a_cycle_of_any_length_is_found_early_in_its_second_round() {
    for period in [2, 31, 32, 1000, 4096, 65_537, 1 << 20, 9_999_991] {
        for before in [0, 100_003] {
            let mut bytes = random(6, before + period);
            while bytes.len() < before + period + period / 8 + 2 * PIECE_BYTES {
                bytes.push(bytes[bytes.len() - period]);
            }
            let (flaw, released) = first_flaw(&bytes).unwrap();
            assert!(
                matches!(flaw, OutputFault::Cycle { distance } if distance % period as u64 == 0)
            );
            assert!(released <= before + period + period / 8 + 512, "{period}: {released}");
        }
    }
}

#[test]
fn a_long_seed_cannot_drain_the_nonces_and_no_byte_serves_twice() {
    let supply = Supply::default();
    let bytes = random(7, 3 * PIECE_BYTES);
    bytes.chunks(PIECE_BYTES).for_each(|piece| supply.deliver(piece.to_vec().into()));
    let mut seed = vec![0; 2 * PIECE_BYTES];
    supply.add_to(&mut seed).unwrap();
    assert_eq!(seed, bytes[PIECE_BYTES..]);
    for expected in bytes[..PIECE_BYTES].chunks(16) {
        let mut nonce = [0xff; 16];
        assert!(supply.add_to_nonce(&mut nonce).unwrap());
        assert_eq!(nonce.map(|byte| !byte), expected);
    }
    assert!(!supply.add_to_nonce(&mut [0; 16]).unwrap());
}

#[test]
fn a_device_must_be_live_and_no_file() {
    let device = Device::open(Path::new("/dev/urandom")).unwrap();
    let source: &dyn Entropy = &device;
    assert_ne!(source.array::<21>().unwrap(), source.array::<21>().unwrap());
    assert_eq!(source.bits(20_000_000).unwrap().len(), 20_000_000);
    let refusal = |path: &Path| Device::open(path).map(drop).unwrap_err();
    let zero = refusal(Path::new("/dev/zero"));
    assert!(zero.to_string().contains("stuck") && !zero.is_absent());
    assert!(refusal(Path::new("/dev/null")).is_absent());
    let file = tempfile::NamedTempFile::new().unwrap();
    assert!(matches!(refusal(file.path()), EntropyError::NotADevice));
    assert!(refusal(&file.path().with_extension("missing")).is_absent());
}

type Output = Box<dyn FnMut() -> Vec<u8> + Send>;

/// A named pipe, and a thread that writes to it whatever the current output gives.
struct Generator {
    path: PathBuf,
    output: Arc<Mutex<Output>>,
    _folder: tempfile::TempDir,
}

impl Generator {
    fn start(output: Output) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("rng");
        let output = Arc::new(Mutex::new(output));
        mkfifoat(CWD, &path, Mode::RUSR | Mode::WUSR).unwrap();
        let own_path = path.clone();
        let own_output = Arc::downgrade(&output);
        std::thread::spawn(move || -> Option<()> {
            let mut pipe = File::options().write(true).open(own_path).ok()?;
            loop {
                let bytes = own_output.upgrade()?.lock().unwrap()();
                pipe.write_all(&bytes).ok()?;
                std::thread::sleep(Duration::from_millis(1));
            }
        });
        Self { path, output, _folder: folder }
    }

    fn give(&self, output: Output) {
        *self.output.lock().unwrap() = output;
    }
}

fn good(mut seed: u64, len: usize) -> Output {
    Box::new(move || {
        seed += 1;
        random(seed, len)
    })
}

fn eventually(holds: impl Fn() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < Duration::from_secs(120), "it never happened");
        std::thread::sleep(Duration::from_millis(10));
    }
}

#[test]
fn a_slow_device_serves_and_its_bytes_are_added_to_the_systems() {
    let generator = Generator::start(good(0, 16));
    let device = Device::open(&generator.path).unwrap();
    let raw: Vec<u8> = (1..=2000).flat_map(|seed| random(seed, 16)).collect();
    let nonce = device.nonce().unwrap().unwrap();
    let mut seed = vec![0; 5000];
    device.fill(&mut seed).unwrap();
    assert!(raw.windows(16).all(|window| window != nonce && window != &seed[..16]));
    assert_eq!(device.fault(), None);
}

#[test]
fn an_idle_device_that_stalls_is_noticed_and_comes_back() {
    let generator = Generator::start(good(0, 1 << 16));
    let device = Device::open(&generator.path).unwrap();
    device.fill(&mut vec![0; 1 << 20]).unwrap();
    generator.give(Box::new(Vec::new));
    eventually(|| device.fault().is_some_and(|fault| fault.contains("stalled")));
    assert!(device.nonce().unwrap_err().is_absent() && device.fill(&mut [0]).is_err());
    generator.give(good(1 << 32, 1 << 16));
    eventually(|| device.fault().is_none());
    assert!(device.nonce().unwrap().is_some() && device.fill(&mut [0; 9999]).is_ok());
}

#[test]
fn a_replayed_buffer_is_a_fault_until_the_device_is_mended() {
    let generator = Generator::start(good(0, 1 << 16));
    let device = Device::open(&generator.path).unwrap();
    generator.give(Box::new(|| random(0, 200_001)));
    eventually(|| device.fill(&mut vec![0; 1 << 16]).is_err());
    for _ in 0..200 {
        assert!(device.fault().unwrap().contains("cycle"));
        std::thread::sleep(Duration::from_millis(10));
    }
    generator.give(good(1 << 32, 1 << 16));
    eventually(|| device.fault().is_none());
}
