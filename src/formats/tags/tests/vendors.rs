//! The forms in which taggers and their users' scripts really write tags.

use tempfile::{TempDir, tempdir};

use super::*;

const DAY: i64 = 86_400_000_000_000_000;

fn lines(tags: &[TimeTag], line: impl Fn(i64, i16) -> String) -> String {
    tags.iter().map(|tag| line(tag.time, tag.channel) + "\n").collect()
}

fn detected(file: impl AsRef<[u8]>, name: &str) -> Chunk {
    examine(file, name, &TagReading::default()).unwrap().chunk
}

/// A file for each channel, whose number takes the place of `#` in its name.
fn folder(name: &str, tags: &[TimeTag], record: impl Fn(i64) -> Vec<u8>) -> TempDir {
    let folder = tempdir().unwrap();
    for channel in 1..=4 {
        let own = tags.iter().filter(|tag| tag.channel == channel);
        let file: Vec<_> = own.flat_map(|tag| record(tag.time)).collect();
        std::fs::write(folder.path().join(name.replace('#', &channel.to_string())), file).unwrap();
    }
    folder
}

fn read_folder(folder: &TempDir, reference_period: Option<i64>) -> Result<Whole, String> {
    whole(Tags::open(folder.path(), &TagReading { reference_period, ..TagReading::default() }))
}

#[test]
fn a_synchronizers_inputs_are_no_markers() {
    let tags = random_tags(100, 0, 1);
    let from = |first: i16| lines(&tags, |time, channel| format!("{time} {}", first + channel - 1));
    assert_eq!(detected(from(101), "run.txt").tags.len(), 100);
    let mixed = from(101) + "99999999999999 1\n";
    assert_eq!(detected(&mixed, "run.txt").markers(), 100);
    let mapped = examine(&mixed, "run.txt", &with_columns("", &[101, 102, 103, 104])).unwrap();
    assert_eq!(mapped.chunk.tags.len(), 101);
}

#[test]
fn the_older_qcrypto_cards_phase_pattern_marks_no_filler() {
    let tags = random_tags(200, 0, 2);
    let phases = [6, 7, 12, 14, 15, 9, 1, 391].into_iter().cycle();
    let words = tags.iter().zip(phases).map(|(tag, phase)| qcrypto_word(tag) | phase << 4);
    let file: Vec<_> = words.flat_map(|word| word.rotate_left(32).to_le_bytes()).collect();
    assert!(*detected(file, "run.ts").tags == tags);
}

#[test]
fn every_qutools_channel_from_100_up_is_a_marker() {
    let tags = random_tags(100, 0, 3);
    let markers = [105, 203].map(|channel| TimeTag { time: DAY, channel }.to_ingest());
    let chunk =
        detected([&write(TagFormat::Qutools, &tags), markers.as_flattened()].concat(), "run.bin");
    assert!(*chunk.tags == tags && chunk.markers() == 2);
}

#[test]
fn a_swabian_dump_is_read_on_any_day_and_any_channel() {
    let tags = random_tags(100, 0, 4);
    for (start, first_channel) in [(27 * DAY, 1), (i64::MAX - 1_000_000_000, 0), (-80 * DAY, 2001)]
    {
        let moved = |tag: &TimeTag| TimeTag {
            time: tag.time.wrapping_add(start),
            channel: tag.channel - 1 + first_channel,
        };
        let written: Vec<_> = tags.iter().map(moved).collect();
        let chunk = detected(write(TagFormat::Swabian, &written), "run.dump");
        let read =
            chunk.tags.iter().map(|tag| TimeTag { time: chunk.time_in_file(tag.time), ..*tag });
        assert!(read.eq(written) && chunk.tags.is_sorted_by_key(|tag| tag.time));
    }
}

#[test]
fn a_file_named_as_id_quantiques_is_judged_by_its_content() {
    let tags = random_tags(300, 0, 5);
    let times = write(TagFormat::Idq, &tags);
    assert!(
        detected(&times, "timestamps_C3.bin")
            .tags
            .iter()
            .map(|tag| (tag.time, tag.channel))
            .eq(tags.iter().map(|tag| (tag.time, 3)))
    );
    for name in ["timestamps_C3.bin", "key.bin"] {
        assert_says(refusal_as_bits(&times, name), &["holds time tags (idq)"]);
    }
    for format in single_files() {
        assert!(*detected(write(format, &tags), "run_C1.bin").tags == tags, "{format:?}");
    }
}

#[test]
fn id_quantiques_text_and_numbered_runs_are_read() {
    const PERIOD: i64 = 1_000_000_000;
    let tags = random_tags(20_000, 0, 6);
    let text = folder("timestamps_C#.txt", &tags, |time| {
        format!("{};{}\n", time % PERIOD, time / PERIOD).into()
    });
    assert!(*read_folder(&text, Some(PERIOD)).unwrap().chunk.tags == tags);
    let one = whole(Tags::open(&text.path().join("timestamps_C1.txt"), &TagReading::default()));
    assert_says(one.err().unwrap(), &["--reference-period-ns"]);

    let numbered = folder("timestamps_C#-10.bin", &tags, |time| time.to_le_bytes().into());
    assert!(*read_folder(&numbered, None).unwrap().chunk.tags == tags);
    assert_says(read_folder(&numbered, Some(PERIOD)).err().unwrap(), &["no reference's number"]);
    for name in ["notes.txt", "timestamps_C5.bin.gz", "timestamps_C6-10.bin"] {
        std::fs::write(numbered.path().join(name), "").unwrap();
    }
    let read = read_folder(&numbered, None).unwrap();
    let fates = ["used", "used", "used", "used", "other-file", "unread-channel", "empty"];
    assert_eq!(counts(&read.account, "files"), planted(fates));
    assert_eq!(counts(&read.account, "records"), planted(vec!["used"; tags.len()]));
    assert_eq!(voiding(&read.findings), ["unread-data"]);
    std::fs::write(numbered.path().join("timestamps_C1-11.bin"), "").unwrap();
    assert_says(read_folder(&numbered, None).err().unwrap(), &["several files for channel 1"]);
}

#[test]
fn times_since_a_sync_pulse_are_never_taken_for_absolute_ones() {
    let tags = random_tags(2000, 0, 7);
    let table = format!(
        "late_ps,input\n{}",
        lines(&tags, |time, channel| format!("{},{channel}", time % 2_000_000))
    );
    let columns = "time=late_ps,channel=input";
    assert_says(
        refusal(&table, "run.csv", &with_columns(columns, &[1, 2, 3, 4])),
        &["every 2 us", "sync pulse"],
    );
    let inspected = examine(&table, "run.csv", &with_columns(columns, &[])).unwrap();
    assert_eq!(voiding(&inspected.findings), ["doubtful-layout"]);

    let files =
        folder("timestamps_C#.bin", &tags, |time| (time % 100_000_000).to_le_bytes().into());
    assert_says(read_folder(&files, None).err().unwrap(), &["start again about every 100 us"]);

    let mut named_t2 = ptu_file(0x0001_0206, &tags);
    let entry =
        [&b"Measurement_Mode"[..], &[0; 20], &0x1000_0008u32.to_le_bytes(), &3u64.to_le_bytes()];
    named_t2.splice(16..16, entry.concat());
    assert_says(refusal(named_t2, "run.ptu", &TagReading::default()), &["Measurement_Mode 3"]);

    let by_channel =
        lines(&tags, |time, _| format!("{0}\t{1}\t{0}\t{1}", time / 1_000_000, time % 1_000_000));
    assert_says(
        refusal_as_bits(format!("% tag time tag time\n{by_channel}"), "run.txt"),
        &["time tags", "sync pulse"],
    );
}

#[test]
fn bare_picoquant_records_are_read_once_their_format_is_named() {
    let tags = random_tags(500, 0, 8);
    for format in [TagFormat::PicoHarp, TagFormat::HydraHarp] {
        let file = write(format, &tags);
        let advice = format!("--tag-format {}", format.name());
        assert_says(refusal(&file, "run.out", &TagReading::default()), &[&advice]);
        assert_says(refusal_as_bits(&file, "key.bin"), &[&advice]);
        let reading = TagReading { format: Some(format), ..in_unit("5e-12") };
        assert!(*examine(&file, "run.out", &reading).unwrap().chunk.tags == tags);
        assert_says(
            refusal(write(TagFormat::Ptu, &tags), "run.ptu", &reading),
            &["the header of ptu"],
        );
        let older = [format!("{:\0<800}", "HydraHarp").into_bytes(), file].concat();
        assert_says(refusal(&older, "run.ht2", &reading), &["older .ht2 or .pt2"]);
        assert_says(refusal_as_bits(&older, "run.ht2"), &["older .ht2 or .pt2"]);
    }
}

#[test]
fn a_table_in_another_order_is_read_or_told_its_flag() {
    let tags = random_tags(100, 0, 9);
    let rows = lines(&tags, |time, channel| format!("{channel:2} {time:14}"));
    assert!(*detected(&rows, "run.txt").tags == tags);
    let named = format!("input arrival_ps\n{rows}");
    for refusal in
        [refusal(&named, "run.txt", &TagReading::default()), refusal_as_bits(&named, "run.txt")]
    {
        assert_says(&refusal, &["\"input\", \"arrival_ps\"", "--tag-columns time=2,channel=1"]);
        assert!(!refusal.contains("in R"));
    }
}

#[test]
#[ignore = "needs the laboratory data"]
fn real_files_of_picoquant_from_before_ptu_are_read_or_named() {
    let folder = PathBuf::from(std::env::var_os("QDISTILL_LAB_DATA").unwrap()).join("tags-formats");
    let facts = |file: &[u8], format, channels: [i16; 2]| {
        let reading = TagReading { format: Some(format), ..TagReading::default() };
        let tags = examine(file, "run", &reading).unwrap().chunk.tags;
        let counts =
            channels.map(|channel| tags.iter().filter(|tag| tag.channel == channel).count());
        (counts, tags[0].time, tags[tags.len() - 1].time)
    };
    let bare = std::fs::read(folder.join("tttrmode.out")).unwrap();
    assert_eq!(
        facts(&bare, TagFormat::PicoHarp, [0, 1]),
        ([6396, 5163], 11_059_221_144, 9_998_900_929_428)
    );
    let older = std::fs::read(folder.join("DotD_run_one131.stream")).unwrap();
    assert_says(refusal(&older, "run", &TagReading::default()), &["older .ht2"]);
    let expected = ([202_577, 206_330], 328_360_321, 119_999_847_348_191);
    assert_eq!(facts(&older[800..], TagFormat::HydraHarp, [1, 2]), expected);
}

#[test]
fn a_folder_of_another_formats_files_is_not_taken_for_id_quantiques() {
    let folder = tempfile::tempdir().unwrap();
    let file = write(TagFormat::Qcrypto, &random_tags(500, 0, 1));
    std::fs::write(folder.path().join("timestamps_C1.bin"), file).unwrap();
    assert!(read_folder(&folder, None).err().unwrap().contains("but holds qcrypto-a1"));
}
