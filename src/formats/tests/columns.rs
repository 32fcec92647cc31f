//! Columns that are not read, and what is said of them.

use tempfile::tempdir;

use super::files::put;
use super::*;

const ROWS: usize = 64;

/// A table with the column `name`, and then a bit and a basis.
fn table(name: &str, cell: impl Fn(usize) -> String) -> String {
    let rows = (0..ROWS).map(|row| format!("{},{},Z\n", cell(row), row % 2));
    format!("{name},bit,basis\n{}", rows.collect::<String>())
}

fn cycling(name: &str, values: &[&str]) -> String {
    table(name, |row| values[row % values.len()].into())
}

fn reading(sends: bool, map: Option<&str>) -> Reading {
    let columns = map.map(|map| map.parse().unwrap());
    Reading { columns, side: Side { sends, ..Side::default() }, ..Reading::default() }
}

fn alone(text: &str, sends: bool) -> Result<FileData, InputError> {
    let dir = tempdir().unwrap();
    read(&put(&dir, "run.csv", text), &reading(sends, None), &mut |_, _| ())
}

fn together(alices: &str, bobs: &str) -> Result<(FileData, FileData), InputError> {
    let dir = tempdir().unwrap();
    let alice = put(&dir, "alice.csv", alices);
    let bob = put(&dir, "bob.csv", bobs);
    read_pair(&alice, &bob, [true, false].map(|sends| reading(sends, None)), &mut |_, _| ())
}

#[test]
fn every_ignored_column_is_named_and_a_likely_intensity_gets_the_laser_warning() {
    let cases: [(&str, &[&str], bool); 9] = [
        ("decoy_level", &["0", "0", "2"], true),
        ("Mu", &["0.5"], true),
        ("mean photon number", &["0.48", "0.51", "0.1", "0.09", "0"], true),
        ("c7", &["S", "D", "V"], true),
        ("type", &["0", "1"], true),
        ("matching_basis", &["True", "False"], false),
        ("temperature", &["20.1", "20.2", "20.4", "20.3"], false),
        ("multiplexer", &["a"], false),
        ("note", &[""], false),
    ];
    for (name, values, is_laser) in cases {
        let warnings = alone(&cycling(name, values), true).unwrap().warnings();
        assert_eq!(warnings[0] == LASER_WARNING, is_laser, "{name}");
        assert_says(warnings.concat(), &[&format!("ignored column {name:?}"), "by position"]);
    }
    let bobs = |name| alone(&cycling(name, &["0", "1"]), false).unwrap().warnings();
    assert!(bobs("intensity")[0] == LASER_WARNING && bobs("detector").len() == 1);
    assert_says(bobs("lost").concat(), &["may say which rows are detections"]);
    assert!(!bobs("a\x1b[2J").concat().contains('\x1b'));
}

#[test]
fn rows_that_another_column_numbers_otherwise_are_not_paired_by_position() {
    let numbered = |name, number: fn(usize) -> usize| table(name, |row| number(row).to_string());
    for name in ["pulse", "Zähler"] {
        let counted = numbered(name, |row| row);
        let shuffled = numbered(name, |row| row * 5 % ROWS);
        assert_says(together(&counted, &shuffled).unwrap_err(), &["bob.csv", "by position"]);
        assert_says(alone(&shuffled, false).unwrap_err(), &["in another order"]);
        for (alices, bobs) in [(&counted, &numbered(name, |row| row + 1)), (&shuffled, &shuffled)] {
            assert_says(together(alices, bobs).unwrap().1.warnings().concat(), &["by position"]);
        }
    }
    let alices = numbered("id", |row| 2 * row);
    let bobs = numbered("slot", |row| 3 * row);
    assert_says(together(&alices, &bobs).unwrap_err(), &["otherwise than the other side's"]);
    assert!(together(&numbered("time", |row| 2 * row), &numbered("time", |row| 3 * row)).is_ok());
}

#[test]
fn a_first_column_with_no_name_is_the_index_where_it_does_more_than_count() {
    let counted = table("", |row| row.to_string());
    let shuffled = table("", |row| (row * 3 % ROWS).to_string());
    let by_position = |input: &FileData| input.raw.shape().span.unwrap().by_position;
    let (alices, bobs) = together(&counted, &shuffled).unwrap();
    assert!(
        !by_position(&alices)
            && !by_position(&bobs)
            && !by_position(&alone(&shuffled, false).unwrap())
    );
    let (alices, bobs) = together(&counted, &table("", |row| (row + 1).to_string())).unwrap();
    assert!(by_position(&alices) && by_position(&bobs));
}

#[test]
fn missing_values_and_any_names_for_the_bases_are_read() {
    let file = "0,1,45\n1,NA,NA\n2,nan,0\n3,-1,0\n4,None,\n1e+05,0,0.0\n";
    let reading = Reading {
        basis_labels: Some("0,45".parse().unwrap()),
        ..reading(false, Some("index=1,bit=2,basis=3"))
    };
    let Raw::Events(events) = load_as(file.as_bytes(), "run.csv", &reading).unwrap().raw else {
        panic!("no events")
    };
    assert_eq!(
        events.iter().map(|(index, event)| (index, event.detector())).collect::<Vec<_>>(),
        [(0, 3), (100_000, 0)]
    );
    assert_says(load_as(b"7,1,90\n", "run.csv", &reading).unwrap_err(), &["neither of the two"]);
    let sifted = Reading { columns: Some("bit=2".parse().unwrap()), ..Reading::default() };
    assert_eq!(load_as(b"a,b\n5,1\na,b\n6,0\n", "run.csv", &sifted).unwrap().raw.len(), 2);
    assert_says(load_as(b"a,b\n5,1\n6,?\n7,0\n", "run.csv", &sifted).unwrap_err(), &["line 3"]);
    assert_says(alone("bit,basis\n1,Z\nNA,Z\n", true).unwrap_err(), &["line 3"]);
}

#[test]
fn plain_rows_are_read_as_the_same_rows_with_an_ignored_column() {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    let headers =
        ["index,bit,basis", "index,intensity,basis,bit", "basis,bit", "bit,basis,intensity"];
    for round in 0..400 {
        let header = headers[round % 4];
        let sends = round % 8 < 4;
        let mut index = 0u64;
        let mut cell = |name| {
            let (usual, rare) = match name {
                "index" => {
                    index += 1 << (rng.random_range(0..12) * rng.random_range(0..5));
                    return if rng.random_ratio(1, 50) {
                        index ^ 1 << 50 >> rng.random_range(0..2)
                    } else {
                        index
                    }
                    .to_string();
                }
                "bit" => (["0", "1"], ["", "both", "2", "T", "#", " 1"]),
                "basis" => (["Z", "1"], ["+", "x", "2", "Y", "\"", "X "]),
                _ => (["0", "2"], ["1", "3", "s", "decoy", "", "0.0"]),
            };
            if rng.random_ratio(1, 100) {
                rare[rng.random_range(0..6)]
            } else {
                usual[rng.random_range(0..2)]
            }
            .into()
        };
        let rows: Vec<String> = (0..40)
            .map(|_| header.split(',').map(&mut cell).collect::<Vec<_>>().join(","))
            .collect();
        let read = |more: &str| {
            let lines = [header].into_iter().chain(rows.iter().map(String::as_str));
            let file: String = lines
                .map(|line| format!("{line}{more}{}", ["\n", "\r\n"][round / 8 % 2]))
                .collect();
            let input = load_as(file.as_bytes(), "run.csv", &reading(sends, None));
            input
                .map(|input| input.raw.to_packed().to_vec())
                .map_err(|error| error.split(':').next().unwrap().to_owned())
        };
        assert_eq!(read(""), read(",note"), "{rows:?}");
    }
}

#[test]
fn a_row_that_says_it_was_not_detected_is_a_missed_pulse() {
    let input = alone(&cycling("Detected", &["1", "0", "false", "True"]), false).unwrap();
    let Raw::Events(events) = &input.raw else { panic!("no events") };
    let expected = (0..ROWS as u64).filter(|row| row % 4 == 0 || row % 4 == 3);
    assert!(events.iter().map(|(index, _)| index).eq(expected) && input.warnings().is_empty());
    for row in ["2,0,Z", ",0,Z", "1,,Z", "0,both,Z"] {
        let refusal = alone(&format!("detected,bit,basis\n{row}\n"), false).unwrap_err();
        assert_says(refusal, &["line 2", "whether Bob detected"]);
    }
}

#[test]
fn one_file_may_hold_both_sides_but_one_column_may_not() {
    let dir = tempdir().unwrap();
    let file = put(&dir, "run.csv", "tx,rx,basis,note\n0,0,Z,a\n1,0,X,b\n");
    let with = |bobs| {
        let readings = [reading(true, Some("bit=tx")), reading(false, Some(bobs))];
        read_pair(&file, &dir.path().join("./run.csv"), readings, &mut |_, _| ())
    };
    let (alices, bobs) = with("bit=rx").unwrap();
    assert!(
        alices.warnings()[0].ends_with("ignored column \"note\"") && bobs.warnings().is_empty()
    );
    assert_says(with("bit=TX").unwrap_err(), &["one column of one file"]);
}
