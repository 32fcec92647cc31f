//! Everything in a file of time tags is used, or counted under its reason.

use super::*;

const NONE: [&str; 0] = [];
const INPUTS: [i16; 4] = [1, 2, 3, 4];

/// One record of a format, with the outcome that it must meet. `pick` chooses among the kinds that it has.
fn record(format: TagFormat, tag: &TimeTag, pick: usize) -> (Vec<u8>, &'static str) {
    let TimeTag { time, channel } = *tag;
    let t2 = |word: u32| word.to_le_bytes().to_vec();
    match (format, pick) {
        (TagFormat::Table, 0) => (format!("{time},{channel},4\n").into(), "overflow"),
        (TagFormat::Table, 1) => (b"# lamp off\n".into(), "comment"),
        (TagFormat::Table, 2) => (format!("#{time},{channel},0\n").into(), "skipped-data"),
        (TagFormat::Table, 3) => (b"\n".into(), "empty"),
        (TagFormat::Table, _) => (format!("{time},{channel},0\n").into(), "used"),
        (TagFormat::Qcrypto, 0) => ((qcrypto_word(tag) | 16).to_le_bytes().into(), "marker"),
        (TagFormat::Qcrypto, 1) => ((qcrypto_word(tag) & !15).to_le_bytes().into(), "no-detection"),
        (TagFormat::QcryptoHex, 0) => {
            (format!("{:016x}\n", qcrypto_word(tag) | 16).into(), "marker")
        }
        (TagFormat::Swabian, 0) => (swabian_record(4, tag), "overflow"),
        (TagFormat::Swabian, 1) => (swabian_record(1, tag), "overflow"),
        (TagFormat::QutoolsRaw, 0) => (TimeTag { time, channel: 203 }.to_ingest().into(), "marker"),
        (TagFormat::HydraHarp, 0) => (t2(66 << 25), "marker"),
        (TagFormat::HydraHarp, 1) => (t2(127 << 25 | 2), "rollover"),
        (TagFormat::HydraHarp, 2) => (t2(100 << 25), "unknown-record"),
        (TagFormat::PicoHarp, 0) => (t2(15 << 28 | 2), "marker"),
        (TagFormat::PicoHarp, 1) => (t2(15 << 28), "rollover"),
        (TagFormat::HydraHarp | TagFormat::PicoHarp, _) => (t2(7), "used"),
        _ => (write(format, &[*tag]), "used"),
    }
}

#[test]
fn every_record_meets_the_fate_that_was_planted() {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    let with_header = [TagFormat::Ptu, TagFormat::Qutools, TagFormat::QutoolsCompressed];
    let formats = TagFormat::NAMES
        .map(|named| named.0)
        .into_iter()
        .filter(|format| !with_header.contains(format));
    for (format, round) in formats.flat_map(|format| (0..12).map(move |round| (format, round))) {
        let tags = random_tags(if round == 0 { 9000 } else { rng.random_range(1..200) }, 0, round);
        let least = rng.random_range(0..5);
        let mut records = Vec::new();
        records.extend(
            (format == TagFormat::Table).then(|| (b"time,channel,event_type\n".to_vec(), "header")),
        );
        records.push(record(format, &tags[0], usize::MAX));
        records
            .extend(tags[1..].iter().map(|tag| record(format, tag, rng.random_range(least..20))));
        let file: Vec<u8> = records.iter().flat_map(|record| record.0.clone()).collect();
        let read = examine(
            file,
            "run_C1.bin",
            &TagReading { format: Some(format), ..TagReading::default() },
        )
        .unwrap();

        let expected = planted(records.iter().map(|record| record.1));
        let unit = if format == TagFormat::Table { "rows" } else { "records" };
        assert_eq!(counts(&read.account, unit), expected, "{format:?}");
        assert_eq!(read.chunk.tags.len() as u64, expected["used"]);
        assert_eq!(read.chunk.gaps, expected.get("overflow").copied().unwrap_or(0));
        let doubts = ["overflow", "skipped-data", "unknown-record"]
            .iter()
            .filter(|outcome| expected.contains_key(**outcome));
        assert_eq!(voiding(&read.findings).len(), doubts.count(), "{format:?}");
    }
}

#[test]
fn a_click_mask_gives_a_tag_for_each_detector() {
    let rows = "10,1\n20,3\n30,0\n40,12\n";
    let by_number = [(10, 1), (20, 1), (20, 2), (40, 3), (40, 4)];
    let by_value = [(10, 1), (20, 1), (20, 2), (40, 4), (40, 8)];
    let cases = [
        ("time_ps,mask\n", "", INPUTS, by_number),
        ("time_ps,Channel mask\n", "", INPUTS, by_number),
        ("", "time=1,mask=2", INPUTS, by_number),
        ("time_ps,channel\n", "mask=channel", [1, 2, 4, 8], by_value),
    ];
    for (header, map, mapped, expected) in cases {
        let read =
            examine(format!("{header}{rows}"), "run.csv", &with_columns(map, &mapped)).unwrap();
        assert_eq!(pairs(&read.chunk), expected);
        assert_eq!(counts(&read.account, "rows")["no-detection"], 1);
        assert_eq!(read.findings, []);
    }
}

#[test]
fn masks_that_are_read_as_channels_void_secrecy() {
    let file = format!(
        "time_ps,channel\n{}",
        "10,1\n20,3\n30,5\n40,12\n50,16\n".repeat(2) + &"60,8\n".repeat(9)
    );
    let read = examine(&file, "run.csv", &with_columns("", &[1, 2, 4, 8, 5])).unwrap();
    assert_eq!(voiding(&read.findings), ["unread-data"]);
    assert_says(&read.findings[0].message, &["4 of its rows", "--tag-columns time=1,mask=2"]);
    assert_eq!(examine(&file, "run.csv", &with_columns("", &INPUTS)).unwrap().findings, []);
}

#[test]
fn overflows_and_missed_events_of_an_export_are_gaps() {
    let table = |name: &str, types: [&str; 7]| {
        let rows = types.iter().zip(1..).map(|(kind, time)| format!("{time},2,{kind}\n"));
        format!("time_ps,channel,{name}\n{}", rows.collect::<String>())
    };
    let numbers = ["0", "2", "0", "4", "3", "0", "4"];
    let names = [
        "TimeTag",
        "OverflowBegin",
        "TimeTag",
        "MissedEvents",
        "OverflowEnd",
        "TimeTag",
        "TagType.Error",
    ];
    for (name, types, map) in
        [("event_type", numbers, ""), ("Types", names, ""), ("c", numbers, "type=c")]
    {
        let read = examine(table(name, types), "run.csv", &with_columns(map, &INPUTS)).unwrap();
        assert_eq!(pairs(&read.chunk), [(1, 2), (6, 2)]);
        assert_eq!(read.chunk.gaps, 2);
        assert_eq!(voiding(&read.findings), ["lost-tags"]);
    }
    let codes = |name, types| {
        voiding(&examine(table(name, types), "run.csv", &TagReading::default()).unwrap().findings)
    };
    assert_eq!(codes("missed_events", ["0", "0", "0", "17", "0", "0", "0"]), ["unread-data"]);
    assert_eq!(codes("missed_events", ["0"; 7]), NONE);
    assert_eq!(codes("type", ["photon"; 7]), NONE);
    assert_says(
        refusal(table("c", numbers), "run.csv", &with_columns("type=d", &[])),
        &["no column \"d\""],
    );
}

#[test]
fn a_spreadsheets_error_among_tags_is_no_comment() {
    for error in ["#NV", "####"] {
        let among = format!("time_ps;channel\n1;1\n{error};2\n3;1\n");
        assert_says(refusal(among, "run.csv", &TagReading::default()), &["line 3: the time"]);
        let first = examine(
            format!("time_ps;channel\n{error};2\n3;1\n"),
            "run.csv",
            &TagReading::default(),
        );
        assert_eq!(voiding(&first.unwrap().findings), ["unread-data"]);
    }
}

#[test]
fn a_ptu_file_that_was_not_closed_is_read_to_its_end() {
    let tags = random_tags(50, 0, 1);
    let records = t2_records(0x0101_0204, &tags);
    let with_count = |count: i64| {
        let mut file = ptu(0x0101_0204, &records);
        let end = file.len() - 4 * records.len() - 48;
        file[end - 8..end].copy_from_slice(&count.to_le_bytes());
        file
    };
    for count in [-1, 0, records.len() as i64] {
        let file = with_count(count);
        assert!(*examine(&file, "run.ptu", &TagReading::default()).unwrap().chunk.tags == tags);
        let torn = examine(&file[..file.len() - 1], "run.ptu", &TagReading::default()).unwrap();
        assert!(*torn.chunk.tags == tags[..49] && voiding(&torn.findings).is_empty());
        assert_eq!(counts(&torn.account, "records")["torn"], 1);
    }
    let longer =
        examine(with_count(records.len() as i64 - 3), "run.ptu", &TagReading::default()).unwrap();
    assert_eq!(counts(&longer.account, "records")["beyond-count"], 3);
}

#[test]
fn a_flag_that_has_no_effect_on_a_file_is_named() {
    let reading = TagReading { reference_period: Some(1000), ..in_unit("ns") };
    let read = examine(write(TagFormat::Swabian, &random_tags(50, 0, 2)), "run", &reading).unwrap();
    assert_says(&read.findings[0].message, &["--time-unit has no effect"]);
    assert_says(&read.findings[1].message, &["--reference-period-ns has no effect"]);
}
