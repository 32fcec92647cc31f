//! Real recordings: the timing leak, and a pulse clock.

use std::path::PathBuf;

use qdistill_formats::tags::TagReading;

use super::*;
use crate::length::binary_entropy;
use crate::timing::pairing::pair;
use crate::timing::pulsed::{Placing, Ticks};

/// All tags of a file. The reader was built against another copy of this crate, so they are copied over.
fn read(file: &str) -> Vec<TimeTag> {
    read_as(file, &Default::default())
}

fn read_as(file: &str, reading: &TagReading) -> Vec<TimeTag> {
    let path = PathBuf::from(std::env::var_os("QDISTILL_LAB_DATA").unwrap()).join(file);
    let mut tags = qdistill_formats::tags::Tags::open(&path, reading).unwrap();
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
    let summary = pair(alices, bobs, Hints::default(), None, Some(9 * NANOSECOND), None, |met| {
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
        AlignOptions::default(),
        &*Seeded::shared(1),
        &mut drop,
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
        let source = Pulsed::new(80.03e6, None, None).unwrap();
        let clicks = Listed(ticks.iter().map(|&time| (time, 1)));
        let mut placing = Placing::new(clicks, &source, Ticks::Of(1)).unwrap();
        let mut placed = WipedVec::new();
        while placing.fill(&mut placed) {}
        let [first, last] = [placed[200], placed[placed.len() - 200]];
        assert!(placed.len() > ticks.len() - 100 && last.lock == 1);
        let hertz = (last.count - first.count) / ((last.time - first.time) as f64 / SECOND as f64);
        println!("channels {channels:?}: {hertz:.2} Hz");
        assert!((hertz - 80_028_151.4).abs() < 0.5, "{hertz}");
    }
}

#[test]
#[ignore = "needs the laboratory data"]
fn a_recording_with_a_ringing_channel_gives_its_delays_and_counts_in_one_pass() {
    let reading = TagReading {
        unit: "78.125e-12".parse().ok(),
        columns: "time=2,channel=1".parse().ok(),
        ..TagReading::default()
    };
    let tags = read_as("tags-entangled/Alice1_Bob1_with_delays.txt", &reading);
    let [alice, bob] =
        ["0=Z0,1=Z1,2=X0,3=X1", "4=Z0,5=Z1,6=X0,7=X1"].map(|map| receiver(map, &[], 0.0));
    let options = AlignOptions { subtracts_delays: true, ..AlignOptions::default() };
    let found = align(
        [listed(&tags), listed(&tags)],
        [&alice, &bob],
        options,
        &*Seeded::shared(1),
        &mut drop,
    )
    .unwrap();
    let Alignment { table, delays_ns, summary, .. } = found;
    println!("{delays_ns:?}, {} pairs within {} ps: {table:?}", summary.pairs, summary.window());
    let known = [0.0, 6.25, 7.73, 12.10, 0.0, 6.51, 7.98, 12.39];
    assert!(
        delays_ns
            .as_flattened()
            .iter()
            .zip(known)
            .all(|(found, known)| (found - known).abs() < 0.15)
    );
    let errors = |zero: usize| table[zero][zero + 1] + table[zero + 1][zero];
    let sifted = |zero: usize| errors(zero) + table[zero][zero] + table[zero + 1][zero + 1];
    for (count, known) in
        [(summary.pairs, 17_700.0), (errors(0), 414.0), (sifted(0), 7943.0), (sifted(2), 1960.0)]
    {
        assert!((count as f64 / known - 1.0).abs() < 0.06, "{count} is not {known}");
    }
}
