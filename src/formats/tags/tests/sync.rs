//! Recordings that count the sync pulses. `tests/python/test_reading.py` checks T3 records against ptufile.

use super::*;
use crate::tags::sync::Period;

fn at_rate(map: &str, pulse_rate: f64) -> TagReading {
    TagReading { pulse_rate: Some(pulse_rate), ..with_columns(map, &[1, 2]) }
}

fn t3_file(kind: u64, period_seconds: f64, records: &[u32]) -> Vec<u8> {
    let mut file = ptu(kind, records);
    let tick = 5e-12f64.to_le_bytes();
    let at = file.windows(8).position(|value| value == tick).unwrap();
    file[at..at + 8].copy_from_slice(&period_seconds.to_le_bytes());
    let name = format!("{:\0<36}", "MeasDesc_Resolution");
    file.splice(16..16, [name.as_bytes(), &0x2000_0008u32.to_le_bytes(), &tick].concat());
    file
}

#[test]
fn t3_records_count_pulses_across_rollovers() {
    let photon = |input: u32, ticks: u32, pulse: u32| input << 25 | ticks << 10 | pulse;
    let records = [photon(0, 3, 7), 127 << 25 | 5, 66 << 25, photon(2, 32767, 1023), 64 << 25];
    for (kind, rollovers) in [(0x0001_0304, 1), (0x0101_0304, 5), (0x0001_0307, 5)] {
        let file = t3_file(kind, 2e-7, &records);
        let found = examine(&file, "run.ptu", &TagReading::default()).unwrap();
        assert_eq!(
            pairs(&found.chunk),
            [(1_400_015, 1), ((1024 * rollovers + 1023) * 200_000 + 163_835, 3)]
        );
        let fates = ["used", "rollover", "marker", "used", "unknown-record"];
        assert_eq!(counts(&found.account, "records"), planted(fates));
        let tags = Tags::of_stream(&file[..], Path::new("run.ptu"), &TagReading::default());
        assert_eq!(tags.unwrap().into_recording().sync_period(), Some(200_000.0));
    }
    let t2 = write(TagFormat::Ptu, &random_tags(10, 0, 1));
    let tags = Tags::of_stream(&t2[..], Path::new("run.ptu"), &at_rate("", 1e6));
    assert_eq!(tags.unwrap().into_recording().sync_period(), None);
    let no_period = t3_file(0x0001_0303, 0.0, &[0]);
    assert_says(refusal(no_period, "run.ptu", &TagReading::default()), &["no period"]);
}

#[test]
fn a_table_of_pulses_and_delays_is_read_by_its_headers_or_by_a_map() {
    let rows = "1,0,54.25\n2,3,-0.5\n1,7,60\n";
    let cases = [
        ("input,pulse,late_ns\n", ""),
        ("Channel,nsync,dtime (ns)\n", ""),
        ("input,shot,late_ns\n", "sync=shot"),
        ("channel,pulse,time_ns\n", "sync=pulse"),
        ("a,b,c_ns\n", "channel=a,sync=b,time=c_ns"),
        ("", "channel=1,sync=2,time=3"),
    ];
    for (header, map) in cases {
        let reading = TagReading { unit: in_unit("ns").unit, ..at_rate(map, 5e5) };
        let (_, chunk) = load(format!("{header}{rows}").as_bytes(), "run.csv", &reading).unwrap();
        assert_eq!(pairs(&chunk), [(54_250, 1), (5_999_500, 2), (14_060_000, 1)], "{header}");
    }
    // Beside absolute times, a pulse's number is just another column.
    let (_, chunk) =
        load(b"channel,pulse,time_ns\n1,7,60\n", "run.csv", &at_rate("", 5e5)).unwrap();
    assert_eq!(pairs(&chunk), [(60_000, 1)]);
}

#[test]
fn pulses_are_multiplied_exactly_and_keep_their_origin() {
    // The period is 1000 + 2^-30 ps, and the pulse comes after 26 days.
    let period = 1000.0 + 0.5f64.powi(30);
    let pulse = (1i64 << 51) + (1 << 30) + 1;
    let exact = Period::of_picoseconds(period).unwrap();
    let time = exact.time(pulse, Period::PICOSECOND, 3);
    assert_eq!(time, Some(1000 * pulse + (1 << 21) + 1 + 3));
    let file = format!("input,pulse,late_ps\n1,{pulse},3\n");
    let (_, chunk) = load(file.as_bytes(), "run.csv", &at_rate("", 1e9)).unwrap();
    assert_eq!(pairs(&chunk), [(1000 * pulse + 3, 1)]);
}

#[test]
fn a_table_of_pulses_is_refused_without_a_period_or_with_a_faulty_number() {
    let refused = |row: &str, reading: &TagReading| {
        load(format!("input,pulse,late_ns\n1,1,5\n{row}\n").as_bytes(), "run.csv", reading)
            .err()
            .unwrap()
    };
    for reading in [TagReading::default(), at_rate("", 0.0), at_rate("", f64::NAN)] {
        assert_says(refused("1,2,5", &reading), &["--pulse-rate", "--reference-period-ns"]);
    }
    for row in ["1,2.5,5", "1,-2,5", "1,1.23457E+11,5", "1,2.000,5"] {
        assert_says(refused(row, &at_rate("", 1e6)), &["line 3", "pulse's number"]);
    }
    assert_says(refused("1,9000000000000000000,5", &at_rate("", 1e6)), &["beyond 106 days"]);
    assert_says(refused("1,2,5", &at_rate("sync=shot", 1e6)), &["no column \"shot\""]);
}
