//! Real recordings: the timing leak, and a pulse clock.

use std::path::PathBuf;

use super::*;
use crate::length::binary_entropy;
use crate::timing::pairing::pair;

/// All tags of a file. The reader was built against another copy of this crate, so they are copied over.
fn read(file: &str) -> Vec<TimeTag> {
    let path = PathBuf::from(std::env::var_os("QDISTILL_LAB_DATA").unwrap()).join(file);
    let mut tags = qdistill_formats::tags::Tags::open(&path, &Default::default()).unwrap();
    let mut all = qdistill_formats::tags::Chunk::default();
    while tags.read_more(&mut all).unwrap() {}
    all.tags.iter().map(|tag| TimeTag { time: tag.time, channel: tag.channel }).collect()
}

fn open(run: &str, side: &str) -> Recording<'static> {
    listed(&read(&format!("tags-entangled/20190416_{run}_beaconTest{side}")))
}

/// What the time difference, in bins of 1 ns, tells of Alice's bit in the sifted pairs of basis Z.
fn leaked_bits(run: &str, delays_ns: [[f64; 4]; 2]) -> f64 {
    let entropy = Seeded::shared(1);
    let [alices, bobs] = [(0, "Alice"), (1, "Bob")].map(|(side, name)| {
        receiver(MAP, &delays_ns[side], 0.0).events(open(run, name), &*entropy).unwrap()
    });
    let mut counts = [[0.0; 2]; 24];
    let summary = pair(alices, bobs, None, Some(9 * NANOSECOND), None, |met| {
        if met.is_pair && met.alices < 3 && met.bobs < 3 {
            counts[(met.time_difference + 12 * NANOSECOND) as usize / 1000]
                [usize::from(met.alices - 1)] += 1.0;
        }
    });
    assert!(summary.unwrap().pairs > 5000);
    let doubt = |[zeros, ones]: [f64; 2]| {
        (zeros + ones) * binary_entropy(ones.min(zeros) / f64::max(zeros + ones, 1.0))
    };
    let all = [0, 1].map(|bit| counts.iter().map(|bin| bin[bit]).sum());
    (doubt(all) - counts.map(doubt).iter().sum::<f64>()) / (all[0] + all[1])
}

#[test]
#[ignore = "needs the laboratory data"]
fn delays_from_one_run_remove_the_leak_in_another() {
    let plain = receiver(MAP, &[], 0.0);
    let calibration = align(
        ["Alice", "Bob"].map(|side| open("100_HZ", side)),
        [&plain; 2],
        None,
        &*Seeded::shared(1),
    );
    let before = leaked_bits("1_kHZ", [[0.0; 4]; 2]);
    let after = leaked_bits("1_kHZ", calibration.unwrap().delays_ns);
    println!("the time difference holds {before:.3} bits, and {after:.3} without the delays");
    assert!(before > 0.55 && after < 0.02);
}

#[test]
#[ignore = "needs the laboratory data"]
fn a_real_lasers_photons_and_its_sync_give_its_pulse_rate() {
    let all = read("tags-formats/19_qutag_80MHz_HBT_sync_filtered.qutag");
    for channels in [&[2, 3][..], &[6]] {
        let mut ticks: Vec<_> =
            all.iter().filter(|tag| channels.contains(&tag.channel)).map(|tag| tag.time).collect();
        ticks.sort_unstable();
        let phases =
            crate::timing::pulsed::clock::recover(&ticks, SECOND as f64 / 80.03e6).unwrap();
        let first = ticks[200];
        let last = ticks[ticks.len() - 200];
        let hertz = (phases.at(last).unwrap() - phases.at(first).unwrap())
            / ((last - first) as f64 / SECOND as f64);
        println!("channels {channels:?}: {hertz:.2} Hz");
        assert!((hertz - 80_028_151.4).abs() < 0.5, "{hertz}");
    }
}
