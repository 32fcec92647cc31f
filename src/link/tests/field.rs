//! A link in the field, in virtual time: a slow line that is reset, devices that stop, restart and
//! disagree, changed settings, stalled generators, power cuts and clock jumps. The promises of key
//! delivery hold throughout, a link that makes no key says so, and key returns once the faults end.

use rand::RngExt;

use super::pair::{Answer, batch};
use super::wire::Wire;
use super::workload::Workload;
use super::*;
use qdistill_core::protocol::{Report, Source};

const STEP_MS: u64 = 250;
const BATCH_EVERY_MS: u64 = 2000;
const BATCH_BITS: usize = 2000;
const FAULTS_MS: u64 = 60_000;
/// Within this of the last fault, both nodes have stored new key and delivered from it.
const RECOVERY_MS: u64 = 30_000;
/// A node that has taken batches for this long and stored no key must name a problem.
const SILENCE_MS: u64 = 25_000;
/// It may name none for this long, as when the link has just opened or batches have begun to pair.
const QUIET_MS: u64 = 12_000;
const SETTLING_SECONDS: u64 = 90;

struct Field {
    workload: Workload,
    devices: [Device; 2],
    sound: [Policy; 2],
    /// The stretch of the transmission that the devices are recording.
    stretch: u64,
    /// Someone cuts the line whenever a tag is on it, until then.
    attacked_until: u64,
    blocks_ok: u64,
}

#[derive(Default)]
struct Device {
    /// Added to the stretch, it gives the batch's number.
    offset: i64,
    stopped_until: u64,
    /// Its last batch, if no answer came.
    unanswered: Option<(u64, u64)>,
    /// Since when its node has taken every batch, and made no key.
    taken_since: Option<u64>,
    quiet_steps: u64,
}

impl Field {
    fn new(seed: u64) -> Self {
        let mut pair = Pair::with(seed, 64, |policy| {
            policy.distilled().max_queued_bits = 8 * BATCH_BITS as u64;
            policy.distilled().reconciler = None;
            policy.distilled().settings.estimate =
                [Estimate::Sample, Estimate::Whole][seed as usize % 2];
        });
        let rng = &mut pair.rng;
        let wire = Wire::new(2e4 * 50f64.powf(rng.random()), rng.random_range(1..80));
        pair.cut();
        pair.wire = Some(wire);
        let sound = pair.sides.each_ref().map(|side| side.policy.clone());
        let mut workload = Workload::on(pair);
        workload.draws_left = usize::MAX;
        Self {
            workload,
            devices: Default::default(),
            sound,
            stretch: 0,
            attacked_until: 0,
            blocks_ok: 0,
        }
    }

    fn strike(&mut self) {
        let pair = &mut self.workload.pair;
        let now = pair.now.steady_ms;
        let role = Role::BOTH[pair.rng.random_range(0..2)];
        let later = now + pair.rng.random_range(1000..40_000);
        let device = &mut self.devices[role.index()];
        match pair.rng.random_range(0..14) {
            0 => pair.cut(),
            1 => self.attacked_until = later,
            2 => pair.wire.as_mut().unwrap().bits_a_second = 2e4 * 50f64.powf(pair.rng.random()),
            3 => pair.crash(role),
            4 => pair.sides[role.index()].machine.fail_after(Some(pair.rng.random_range(0..20))),
            5 | 6 => device.stopped_until = later,
            7 => device.offset = -(self.stretch as i64),
            8 => device.offset += pair.rng.random_range(1..100),
            9 => pair.now.wall_ms = pair.rng.random_range(0..1 << 42),
            10 => pair.sides[role.index()].generator.stall(pair.rng.random()),
            change => {
                pair.crash(role);
                let policy = &mut pair.sides[role.index()].policy;
                match (change, pair.rng.random_range(0..3)) {
                    (11, 0) => policy.distilled().block_bits = 3000,
                    (11, 1) => policy.distilled().settings.eps_sec = 1e-3,
                    (11, _) => {
                        policy.distilled().settings.source =
                            Source::new("decoy", &[0.5, 0.1], &[0.7, 0.3]).unwrap()
                    }
                    _ => *policy = self.sound[role.index()].clone(),
                }
            }
        }
    }

    /// The operators put the settings back, and the devices number their batches as the guide says.
    fn end_faults(&mut self) {
        let pair = &mut self.workload.pair;
        self.attacked_until = 0;
        for role in Role::BOTH {
            let side = pair.side(role);
            let sound = &mut self.sound[role.index()];
            side.machine.fail_after(None);
            side.generator.stall(false);
            let [used, right] = [side.policy.distilled(), sound.distilled()];
            if used.settings != right.settings || used.block_bits != right.block_bits {
                side.policy = sound.clone();
                pair.crash(role);
            }
            pair.start(role);
            self.devices[role.index()].stopped_until = 0;
        }
        if self.devices.iter().any(|device| device.offset != 0) {
            let next =
                Role::BOTH.map(|role| pair.status(role).next_batch).into_iter().max().unwrap();
            self.devices
                .iter_mut()
                .for_each(|device| device.offset = next as i64 - self.stretch as i64);
        }
    }

    fn step(&mut self, has_faults: bool) {
        if has_faults && self.workload.pair.rng.random_ratio(1, 16) {
            self.strike();
        }
        let pair = &mut self.workload.pair;
        for role in Role::BOTH {
            if pair.side(role).link.is_none() {
                self.devices[role.index()].taken_since = None;
            }
            if pair.rng.random_ratio(1, 6) {
                pair.start(role);
            }
        }
        pair.connect();
        if pair.now.steady_ms.is_multiple_of(BATCH_EVERY_MS) {
            Role::BOTH.into_iter().for_each(|role| self.feed(role, has_faults));
            self.stretch += 1;
        }
        let role = Role::BOTH[self.workload.pair.rng.random_range(0..2)];
        match self.workload.pair.rng.random_range(0..16) {
            0 => self.workload.request_keys(role),
            1..4 => self.workload.fetch_one(),
            _ => {}
        }
        let pair = &mut self.workload.pair;
        let slices = if pair.now.steady_ms < self.attacked_until { 10 } else { 1 };
        for _ in 0..slices {
            pair.run_for(STEP_MS / slices);
            if slices > 1 && pair.wire.as_ref().unwrap().carries_a_tag() {
                pair.cut();
            }
        }
        self.workload.take_answers();
        self.check_truth();
    }

    fn feed(&mut self, role: Role, has_faults: bool) {
        let pair = &mut self.workload.pair;
        let device = &mut self.devices[role.index()];
        let now = pair.now.steady_ms;
        if now < device.stopped_until {
            return device.taken_since = None;
        }
        let fresh = ((self.stretch as i64 + device.offset) as u64, self.stretch);
        for (number, stretch) in device.unanswered.take().into_iter().chain([fresh]) {
            let is_cut_short = has_faults && pair.rng.random_ratio(1, 30);
            let bits = batch(stretch, BATCH_BITS)[role.index()]
                .slice(0..BATCH_BITS - 8 * usize::from(is_cut_short));
            let offer = Offer { number, is_retry: true, ..Offer::default() };
            let mut answer: Answer<Option<Report>> = pair.offer(role, offer, bits.into());
            let answer =
                answer.try_recv().ok().filter(|_| !(has_faults && pair.rng.random_ratio(1, 20)));
            device.taken_since =
                matches!(answer, Some(Ok(_))).then(|| device.taken_since.unwrap_or(now));
            device.unanswered = answer.is_none().then_some((number, stretch));
        }
    }

    fn check_truth(&mut self) {
        let pair = &mut self.workload.pair;
        for (role, record) in std::mem::take(&mut pair.records) {
            if matches!(record, Record::Block(report) if report.is_ok()) {
                self.blocks_ok += u64::from(role == Alice);
                self.devices[role.index()].taken_since = None;
            }
        }
        for role in Role::BOTH {
            let now = pair.now.steady_ms;
            let device = &mut self.devices[role.index()];
            let is_due = device.taken_since.is_some_and(|since| now >= since + SILENCE_MS);
            let status = (is_due && pair.side(role).link.is_some()).then(|| pair.status(role));
            let is_quiet = |status: &proto::LinkStatus| {
                status.problem.is_none() && status.blocks_in_flight == 0
            };
            device.quiet_steps =
                if status.as_ref().is_some_and(is_quiet) { device.quiet_steps + 1 } else { 0 };
            assert!(device.quiet_steps * STEP_MS <= QUIET_MS, "{status:?}");
        }
    }
}

/// Says how long key took to return.
fn run(seed: u64) -> u64 {
    let mut field = Field::new(seed);
    (0..FAULTS_MS / STEP_MS).for_each(|_| field.step(true));
    field.end_faults();
    let start = field.workload.pair.now.steady_ms;
    let blocks = field.blocks_ok;
    let mut delivered = None;
    while delivered.is_none_or(|before| field.workload.delivered_bits == before) {
        let pair = &mut field.workload.pair;
        assert!(
            pair.now.steady_ms < start + RECOVERY_MS,
            "{:#?}",
            Role::BOTH.map(|role| pair.status(role))
        );
        if field.blocks_ok > blocks {
            delivered.get_or_insert(field.workload.delivered_bits);
            field.workload.request_keys(Role::BOTH[seed as usize % 2]);
        }
        field.step(false);
    }
    let took = field.workload.pair.now.steady_ms - start;

    // The devices have stopped, but a slow line may still have a backlog to work off.
    let pair = &mut field.workload.pair;
    let mut idle_seconds = 0;
    for _ in 0..SETTLING_SECONDS {
        pair.run_for(1000);
        let is_idle = Role::BOTH.into_iter().all(|role| pair.status(role).blocks_in_flight == 0);
        idle_seconds = if is_idle { idle_seconds + 1 } else { 0 };
        if idle_seconds == 20 {
            break;
        }
    }
    field.workload.take_answers();
    field.workload.fetch_all();
    let pair = &mut field.workload.pair;
    let [alices, bobs] = Role::BOTH.map(|role| pair.status(role));
    assert_eq!(
        (alices.stored_bits, alices.blocks_in_flight),
        (bobs.stored_bits, 0),
        "{alices:#?}{bobs:#?}"
    );
    assert_eq!(pair.hang_ups, 0, "an honest peer was dropped");
    took
}

fn slowest(seeds: impl Iterator<Item = u64>) -> u64 {
    let attempt = |seed| {
        std::panic::catch_unwind(|| run(seed)).unwrap_or_else(|_| panic!("seed {seed} failed"))
    };
    seeds.map(attempt).max().unwrap()
}

#[test]
fn key_returns_after_a_sample_of_faults() {
    assert!(slowest(0..30) <= RECOVERY_MS);
}

#[test]
#[ignore = "takes minutes; .ci/run runs it"]
fn key_returns_after_thousands_of_runs_of_faults() {
    let slowest = std::thread::scope(|scope| {
        let other = scope.spawn(|| slowest(1100..2100));
        slowest(100..1100).max(other.join().unwrap())
    });
    println!("the slowest recovery took {slowest} ms");
    assert!(slowest <= RECOVERY_MS);
}
