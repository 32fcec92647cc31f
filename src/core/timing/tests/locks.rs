//! Locks on a bright source with a lossy arm. The light comes from a model of its own, which knows
//! the true pairs.

use std::collections::HashSet;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::{Exp1, StandardNormal};

use super::*;
use crate::timing::pairing::{NoLock, pair};

/// Photon pairs, of which each side detects a share, beside its dark counts.
#[derive(Clone, Copy, Debug)]
struct Bench {
    /// Alice's tags a second. A fifth of them have a partner that Bob would see with no loss.
    rate: f64,
    loss_db: f64,
    /// Bob's dark counts a second, over all four detectors.
    dark: f64,
    seconds: f64,
    offset_ns: f64,
    drift_ppm: f64,
    delays_ns: [[f64; 4]; 2],
    /// The pulse period of the pump, or 0 for a continuous one.
    pump_ns: f64,
    /// Whether Bob's arm is open at a time.
    is_open: fn(f64) -> bool,
}

const BRIGHT: Bench = Bench {
    rate: 5e5,
    loss_db: 30.0,
    dark: 1000.0,
    seconds: 8.0,
    offset_ns: 5e4,
    drift_ppm: 0.0,
    delays_ns: [[0.0; 4]; 2],
    pump_ns: 0.0,
    is_open: |_| true,
};
const DIM: Bench = Bench { rate: 3e4, loss_db: 8.0, seconds: 4.0, ..BRIGHT };

struct Run {
    tags: [Vec<TimeTag>; 2],
    /// Alice's and Bob's times of the true pairs.
    pairs: HashSet<[i64; 2]>,
}

impl Bench {
    fn run(self, seed: u64) -> Run {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let at_bob = 0.2 * self.rate * 10f64.powf(-self.loss_db / 10.0);
        // The rates of true pairs, of Alice's other photons, of Bob's, and of his dark counts.
        let rates = [at_bob, self.rate - at_bob, 4.0 * at_bob, self.dark];
        let all: f64 = rates.iter().sum();
        let mut run = Run { tags: [Vec::new(), Vec::new()], pairs: HashSet::new() };
        let mut recovered = [[0.0; 4]; 2];
        let mut now = 0.0;
        while now < self.seconds {
            now += rng.sample::<f64, _>(Exp1) / all;
            let mut draw = rng.random::<f64>() * all;
            let is_drawn = |rate: &f64| {
                draw -= rate;
                draw < 0.0
            };
            let kind = rates.iter().position(is_drawn).unwrap_or(3);
            let ns = match self.pump_ns > 0.0 && kind < 3 {
                true => (now * 1e9 / self.pump_ns).round() * self.pump_ns,
                false => now * 1e9,
            };
            let hers: usize = rng.random_range(0..4);
            let his: usize = rng.random_range(0..4);
            let agrees = kind == 0 && hers / 2 == his / 2;
            let his = if agrees { hers ^ usize::from(rng.random_bool(0.03)) } else { his };
            let is_lit = [kind < 2, kind == 3 || (kind != 1 && (self.is_open)(now))];
            let times = [(0, hers), (1, his)].map(|(side, detector)| {
                (is_lit[side] && ns >= recovered[side][detector]).then(|| {
                    recovered[side][detector] = ns + 45.0;
                    let jitter = 0.35 * rng.sample::<f64, _>(StandardNormal);
                    let ahead = [0.0, self.offset_ns + self.drift_ppm * 1e-6 * ns][side];
                    let time =
                        (1e3 * (ns + jitter + self.delays_ns[side][detector] + ahead)) as i64;
                    run.tags[side].push(TimeTag { time, channel: detector as i16 + 1 });
                    time
                })
            });
            run.pairs.extend(times[0].zip(times[1]).map(<[i64; 2]>::from));
        }
        run.tags.iter_mut().for_each(|tags| tags.sort_by_key(|tag| tag.time));
        run
    }
}

impl Run {
    /// Returns the share of the true pairs that the pairing keeps.
    fn kept(&self, hints: Hints, guards: Option<[i64; 2]>) -> Result<(f64, Summary), NoLock> {
        let [alices, bobs] =
            self.tags.each_ref().map(|tags| Listed(tags.iter().map(|tag| tag.time).zip(0usize..)));
        let mut kept = 0;
        let summary = pair(alices, bobs, hints, None, None, guards, |met| {
            let times = [self.tags[0][met.alices].time, self.tags[1][met.bobs].time];
            kept += usize::from(met.is_pair && self.pairs.contains(&times));
        })?;
        Ok((kept as f64 / self.pairs.len() as f64, summary))
    }

    fn aligned(&self, subtracts_delays: bool, observe: &mut dyn FnMut(Meeting)) -> Alignment {
        let receiver = receiver(MAP, &[], 0.0);
        let options = AlignOptions { subtracts_delays, ..AlignOptions::default() };
        let tags = self.tags.each_ref().map(|tags| listed(tags));
        align(tags, [&receiver; 2], options, &*Seeded::shared(1), observe).unwrap()
    }
}

const GUARDS: Option<[i64; 2]> = Some([60_000; 2]);

#[test]
fn a_bright_source_locks_through_30_db_with_one_entry() {
    for bench in [BRIGHT, Bench { loss_db: 22.0, seconds: 2.0, drift_ppm: -37.0, ..BRIGHT }] {
        let (kept, summary) = bench.run(1).kept(Hints::default(), GUARDS).unwrap();
        assert!(kept > 0.95 && summary.entries == 1, "{kept} for {bench:?}");
        assert!((summary.seconds() - bench.seconds).abs() < 0.01 && summary.findings().is_empty());
    }
}

#[test]
fn hints_find_a_late_start_and_a_wrong_one_is_named() {
    // Bob's recording begins 70 s after Alice's.
    let bench = Bench { rate: 3e3, loss_db: 0.0, seconds: 73.0, drift_ppm: 20.0, ..BRIGHT };
    let mut run = Bench { offset_ns: 9e12, ..bench }.run(2);
    run.tags[1].retain(|tag| tag.time > 9070 * SECOND);
    run.tags[0].retain(|tag| !(SECOND / 20..69 * SECOND).contains(&tag.time));
    let (kept, summary) = run.kept(Hints::new(Some(9e12), Some(20.0)), None).unwrap();
    assert!((kept * 73.0 - 3.0).abs() < 0.2 && summary.wrong_hint.is_none(), "{kept}");

    let run = Bench { seconds: 1.0, drift_ppm: 20.0, ..DIM }.run(3);
    for (offset_ns, drift_ppm, is_wrong) in [
        (Some(5.1e4), None, false),
        (None, Some(20.1), false),
        (Some(-5e4), Some(20.0), true),
        (Some(3e14), None, true),
        (Some(5e4), Some(-200.0), true),
    ] {
        let (kept, summary) = run.kept(Hints::new(offset_ns, drift_ppm), None).unwrap();
        let codes: Vec<_> = summary.findings().iter().map(|finding| finding.code.name()).collect();
        assert!(kept > 0.97 && codes == Vec::from_iter(is_wrong.then_some("input-note")));
    }
}

#[test]
fn a_hinted_drift_beyond_an_entrys_bits_costs_two() {
    let run = Bench { seconds: 1.0, drift_ppm: 800.0, ..DIM }.run(7);
    let (kept, summary) = run.kept(Hints::new(None, Some(800.0)), GUARDS).unwrap();
    assert!(kept > 0.97 && summary.entries == 2, "{kept}");
}

#[test]
fn pairs_between_fades_are_kept_and_the_locked_time_is_told() {
    let is_open = |now: f64| (0.3..0.8).contains(&now) || (1.3..3.0).contains(&now) || now > 3.5;
    let run = Bench { is_open, drift_ppm: 3.0, ..DIM }.run(4);
    for guards in [None, GUARDS] {
        let (kept, summary) = run.kept(Hints::default(), guards).unwrap();
        assert!(kept > 0.97 && (summary.locked_seconds() - 2.8).abs() < 0.2, "{kept}");
        assert_eq!(summary.entries, if guards.is_some() { 3 } else { 0 });
        let edges = summary.locked_intervals().iter().flat_map(|times| [times.start, times.end]);
        let edges: Vec<f64> = edges.map(|time| time as f64 / SECOND as f64).collect();
        let are_near = |(edge, known): (&f64, f64)| (edge - known).abs() < 0.06;
        assert!(edges.len() == 6, "{edges:?}");
        assert!(edges.iter().zip([0.3, 0.8, 1.3, 3.0, 3.5, 4.0]).all(are_near), "{edges:?}");
        assert!(summary.findings()[0].message.contains("of 4.000 s"));
    }
}

#[test]
fn a_source_that_is_turned_on_late_is_found() {
    let mut run =
        Bench { rate: 2e5, loss_db: 3.0, seconds: 3.0, drift_ppm: 12.0, ..BRIGHT }.run(10);
    let dark = Bench { rate: 1e3, seconds: 5.0, is_open: |_| false, ..BRIGHT }.run(11);
    let later = |time: i64| time + 5 * SECOND + SECOND / 1000;
    run.pairs = run.pairs.iter().map(|times| times.map(later)).collect();
    for (tags, dark) in run.tags.iter_mut().zip(dark.tags) {
        tags.iter_mut().for_each(|tag| tag.time = later(tag.time));
        tags.splice(..0, dark.into_iter().filter(|tag| tag.time < 5 * SECOND));
    }
    let (kept, _) = run.kept(Hints::default(), None).unwrap();
    assert!(kept > 0.97, "{kept}");
}

#[test]
fn the_doppler_shift_of_a_low_orbit_is_tracked_through_a_fade() {
    let is_open = |now: f64| !(1.5..2.1).contains(&now);
    for (seed, ppm_a_second, entries) in [(12, 0.4, 2), (13, -0.5, 2), (14, 0.08, 2), (15, 1.0, 4)]
    {
        let mut run = Bench { is_open, drift_ppm: -5.0, ..DIM }.run(seed);
        let shifted = |time: i64| time + (0.5e-18 * ppm_a_second * (time as f64).powi(2)) as i64;
        run.tags[1].iter_mut().for_each(|tag| tag.time = shifted(tag.time));
        run.pairs = run.pairs.iter().map(|&[hers, his]| [hers, shifted(his)]).collect();
        let (kept, summary) = run.kept(Hints::default(), GUARDS).unwrap();
        let found = (summary.entries, summary.window() < 2500);
        assert!(kept > 0.96 && found == (entries, true), "{ppm_a_second}: {kept}, {found:?}");
    }
}

#[test]
fn a_delay_beyond_the_range_is_named() {
    let delays_ns = [[0.0; 4], [0.0, 300.0, 1.0, 2.0]];
    let run = Bench { loss_db: 3.0, seconds: 0.2, delays_ns, ..BRIGHT }.run(16);
    let found = run.aligned(true, &mut drop);
    assert_eq!(found.has_peak, [[true; 4], [true, false, true, true]]);
    let findings: Vec<_> = found.missing_peaks().collect();
    assert!(findings.len() == 1 && findings[0].message.starts_with("Bob's detector Z1"));
}

/// A scan of too few drifts sees such a peak smeared, and must not settle for that.
#[test]
fn the_window_is_narrow_at_every_drift() {
    for (seed, drift_ppm) in (0..).zip([0.3, -2.0, 7.0, -19.0, 60.0, 245.0]) {
        let run = Bench { drift_ppm, seconds: 1.0, loss_db: 12.0, ..DIM }.run(seed);
        let (kept, summary) = run.kept(Hints::new(None, Some(0.0)), GUARDS).unwrap();
        assert!(kept > 0.96 && summary.window() < 2500 && summary.entries == 1, "{drift_ppm}");
    }
}

/// All but a few tags come in a burst, so the mean rates say little about the work of a scan.
#[test]
fn a_short_burst_of_light_is_paired() {
    let mut run = Bench { rate: 5e6, loss_db: 0.0, seconds: 0.02, ..BRIGHT }.run(8);
    let dark =
        Bench { rate: 100.0, dark: 100.0, seconds: 8.0, is_open: |_| false, ..BRIGHT }.run(9);
    for (tags, dark) in run.tags.iter_mut().zip(dark.tags) {
        tags.extend(dark.into_iter().filter(|tag| tag.time > SECOND / 40));
    }
    let (kept, summary) = run.kept(Hints::default(), None).unwrap();
    assert!(kept > 0.9 && summary.window() < 2500, "{kept}");
}

#[test]
fn a_failed_search_says_what_it_tried() {
    let bench = Bench { seconds: 0.05, is_open: |_| false, dark: 2e4, ..DIM };
    let message = bench.run(5).kept(Hints::new(Some(5e4), None), None).err().unwrap().to_string();
    for part in ["1 part of the first 50 ms", "of the hints", "250 ppm", "pairs a second"] {
        assert!(message.contains(part), "{message}");
    }
}

#[test]
fn delays_are_found_and_subtracted_from_no_first_guess() {
    let alike = [0.0, 6.3, 7.9, 12.2];
    for (delays_ns, pump_ns, rings) in [
        ([alike; 2], 0.0, true),
        ([alike, [0.0, -3.0, 40.0, 9.0]], 12.5, false),
        ([[0.0; 4], [0.0, 150.0, 0.0, 150.0]], 0.0, false),
    ] {
        let bench = Bench { loss_db: 3.0, seconds: 0.2, delays_ns, pump_ns, ..BRIGHT };
        let mut run = bench.run(6);
        let echoes = run.tags[0].iter().filter(|tag| rings && tag.channel == 1);
        let echoes: Vec<_> =
            echoes.map(|&tag| TimeTag { time: tag.time + 17_000, ..tag }).collect();
        run.tags[0].extend(echoes);
        run.tags[0].sort_by_key(|tag| tag.time);

        let mut table = [[0; 4]; 4];
        let mut latest = i64::MIN;
        let subtracted = run.aligned(true, &mut |meeting| {
            table[meeting.detectors[0]][meeting.detectors[1]] += u64::from(meeting.is_pair);
            assert!(std::mem::replace(&mut latest, meeting.time) <= meeting.time);
        });
        let declared = run.aligned(false, &mut drop);
        for found in [subtracted.delays_ns, declared.delays_ns] {
            let mut both = found.as_flattened().iter().zip(delays_ns.as_flattened());
            assert!(both.all(|(found, known)| (found - known).abs() < 0.06), "{found:?}");
        }
        let counted = table.as_flattened().iter().sum::<u64>() as f64 / run.pairs.len() as f64;
        assert!(table == subtracted.table && (0.95..1.04).contains(&counted), "{counted}");
        assert!(declared.misses_a_peak && !subtracted.misses_a_peak);
        assert!((subtracted.summary.line().0 - bench.offset_ns).abs() < 0.2);
    }
}

fn cpu_seconds() -> f64 {
    let time = rustix::time::clock_gettime(rustix::time::ClockId::ThreadCPUTime);
    time.tv_sec as f64 + time.tv_nsec as f64 * 1e-9
}

/// Prints how fast recordings in memory are aligned, with the search and the calibration.
#[test]
#[ignore = "a measurement"]
fn measure_alignment() {
    let delays_ns = [[0.0, 6.3, 7.9, 12.2]; 2];
    for (rate, loss_db) in [(7e4, 0.0), (5e5, 30.0), (1e6, 0.0), (1e7, 0.0)] {
        let run = Bench { rate, loss_db, delays_ns, seconds: 1e7 / rate, ..BRIGHT }.run(1);
        let tags = run.tags.each_ref().map(|tags| listed(tags));
        let receiver = receiver(MAP, &[], 0.0);
        let options = AlignOptions { subtracts_delays: true, ..AlignOptions::default() };
        let start = cpu_seconds();
        let found = align(tags, [&receiver; 2], options, &*Seeded::shared(1), &mut drop).unwrap();
        let speed = (found.seen[0].tags + found.seen[1].tags) as f64 / (cpu_seconds() - start);
        let share = found.summary.pairs as f64 / run.pairs.len() as f64;
        println!(
            "{rate} tags a second, {loss_db} dB: {:.0}M tags a CPU-second, {share:.3} of the pairs, {:?}",
            speed / 1e6,
            found.delays_ns
        );
    }
}

/// Prints the figures of docs/internals/time-tags.md.
#[test]
#[ignore = "a measurement"]
fn measure_locks() {
    let mut benches = Vec::new();
    for loss_db in [10.0, 15.0, 22.0, 25.0, 30.0] {
        for (offset_ns, drift_ppm) in
            [(5e4, 0.0), (5e4, -200.0), (2e7, 3.0), (1.3e9, 0.0), (1.3e9, 40.0)]
        {
            benches.push(Bench { loss_db, offset_ns, drift_ppm, ..BRIGHT });
        }
    }
    benches.extend([4e3, 1e4].map(|dark| Bench { dark, ..BRIGHT }));
    benches.push(Bench { pump_ns: 12.5, ..BRIGHT });
    benches.push(Bench { loss_db: 35.0, ..BRIGHT });
    benches.push(Bench { is_open: |_| false, seconds: 30.0, ..BRIGHT });
    for (seed, bench) in benches.into_iter().enumerate() {
        let Bench { loss_db, offset_ns, drift_ppm, dark, .. } = bench;
        let run = bench.run(seed as u64);
        let start = cpu_seconds();
        let found = run.kept(Hints::default(), GUARDS);
        let found = found.map(|(kept, summary)| (kept, summary.locks, summary.window()));
        let found = found.map_err(|failure| failure.to_string());
        println!(
            "{loss_db} dB, {dark} dark, {offset_ns} ns, {drift_ppm} ppm: {:.2} s, {found:.3?}",
            cpu_seconds() - start
        );
    }
}
