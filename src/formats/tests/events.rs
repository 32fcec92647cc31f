//! Tables of events, written in every form and read back.

use rand::seq::SliceRandom;

use super::text::encodings;
use super::*;

/// An index, and the event's four bits or `None` for a missed pulse.
type Row = (u64, Option<u8>);

fn reading(sends: bool, columns: Option<&str>) -> Reading {
    let side = Side { sends, intensities: Some(3), ..Side::default() };
    Reading {
        sieve: None,
        format: None,
        columns: columns.map(|map| map.parse().unwrap()),
        side,
        basis_labels: None,
    }
}

fn events_of(file: &[u8], reading: &Reading) -> Result<Vec<(u64, u8)>, String> {
    let Raw::Events(events) = load_as(file, "events.csv", reading)?.raw else {
        panic!("no events")
    };
    Ok(events.iter().map(|(index, event)| (index, event.code())).collect())
}

fn random_rows(sends: bool, indexed: bool, rng: &mut ChaCha8Rng) -> Vec<Row> {
    let mut index = if indexed { rng.random_range(0..1 << 40) } else { 0 };
    let len = if rng.random_ratio(1, 40) { 9000 } else { rng.random_range(1..60) };
    let row = |_| {
        let level = rng.random_range(0..if sends { 3 } else { 2 });
        let bit = u8::from(rng.random::<bool>() && (sends || level == 0));
        let code = bit << 3 | rng.random_range(0..2) << 2 | level;
        let row = (index, (sends || rng.random()).then_some(code));
        index += if indexed { rng.random_range(1..4) } else { 1 };
        row
    };
    (0..len).map(row).collect()
}

/// The rows as a table, in a form that `rng` picks.
fn table(rows: &[Row], sends: bool, indexed: bool, rng: &mut ChaCha8Rng) -> String {
    fn pick<T: Copy>(rng: &mut ChaCha8Rng, choices: &[T]) -> T {
        choices[rng.random_range(0..choices.len())]
    }
    let bits =
        pick(rng, &[["0", "1"], ["0.0", "1.0"], ["False", "TRUE"], ["0.00e+00", "1.00e+00"]]);
    let bases =
        pick(rng, &[["0", "1"], ["Z", "X"], ["z", "x"], ["+", "×"], ["Rectilinear", "diagonal"]]);
    let levels =
        pick(rng, &[["0", "1", "2"], ["signal", "Decoy", "VACUUM"], ["0.0", "1.0", "2.0"]]);
    let separator = pick(rng, &[",", ";", "\t", "|"]);
    let around = pick(rng, &["", " ", "\"", " \u{a0}"]);
    let note = pick(rng, &["", "5\" lens", "\"a, \"\"b\"\";\tc|\"", "\"two\nlines\"", "größer"]);
    let mut columns: Vec<usize> = (usize::from(!indexed)..5).collect();
    columns.shuffle(rng);
    let line = |cells: [&str; 5]| {
        let cell = |&at: &usize| {
            if at == 4 { cells[4].into() } else { format!("{around}{}{around}", cells[at]) }
        };
        columns.iter().map(cell).collect::<Vec<_>>().join(separator) + "\n"
    };
    let header = line(pick(
        rng,
        &[
            ["index", "bit", "basis", "intensity", "note"],
            ["INDEX", "Bit", "Basis", "Intensity", "N"],
        ],
    ));
    let titles =
        ["", "\n\n", "Run 7: bit and basis of each pulse\n", "# columns: index, bit, basis\n"];
    let mut text = pick(rng, &titles).to_owned() + &header;
    for &(index, code) in rows {
        let field = |shift: u8, mask: u8| usize::from(code.unwrap_or(0) >> shift & mask);
        let bit = match code {
            None => "",
            Some(_) if !sends && field(0, 3) == 1 => "both",
            Some(_) => bits[field(3, 1)],
        };
        text += &line([&index.to_string(), bit, bases[field(2, 1)], levels[field(0, 3)], note]);
        if rng.random_ratio(1, 20) {
            text += pick(rng, &["\n", "  \n", "# a comment\n", "```\n", &header]);
        }
    }
    text.truncate(text.len() - rng.random_range(0..2));
    text
}

#[test]
fn random_events_read_back_in_every_form() {
    let mut rng = ChaCha8Rng::seed_from_u64(3);
    for round in 0..400 {
        let sends = round % 2 == 0;
        let indexed = round % 3 > 0;
        let mut rows = random_rows(sends, indexed, &mut rng);
        let expected: Vec<_> =
            rows.iter().filter_map(|&(index, code)| Some((index, code?))).collect();
        if indexed && rng.random() {
            rows.shuffle(&mut rng);
        }
        let text = table(&rows, sends, indexed, &mut rng);
        for file in encodings(&text) {
            let events = events_of(&file, &reading(sends, None));
            assert_eq!(events.as_ref(), Ok(&expected), "{text:.400}");
        }
    }
}

#[test]
fn numpy_tables_and_column_maps_are_read() {
    let saved =
        "# index bit basis intensity\n1.200000e+01 1.000000e+00 0.000000e+00 2.000000e+00\n";
    assert_eq!(events_of(saved.as_bytes(), &reading(true, None)), Ok(vec![(12, 0b1010)]));
    let joint = "Nº;TX state;tx_basis;level;rx;rx_basis\n4;1;X;1;;\n5;0;Z;0;both;X\n";
    let alices = reading(true, Some("index=nº, bit=tx state,basis=TX_BASIS,intensity=level"));
    let bobs = reading(false, Some("index=Nº,bit=rx,basis=rx_basis"));
    let latin: Vec<u8> = joint.chars().map(|character| character as u8).collect();
    for file in [joint.as_bytes(), &latin] {
        assert_eq!(events_of(file, &alices), Ok(vec![(4, 0b1101), (5, 0)]));
        assert_eq!(events_of(file, &bobs), Ok(vec![(5, 0b0101)]));
    }
    for (map, cause) in
        [("bits=a", "FIELD=HEADER"), ("bit=a,bit=b", "twice"), ("bit=a,basis=A", "two fields")]
    {
        assert_says(map.parse::<Columns>().unwrap_err(), &[cause]);
    }
}

#[test]
fn a_wrong_row_is_named_by_its_line_and_cause() {
    let long = format!("2,1,Z,0,\"{}", "x\n".repeat(40_000));
    let cases = [
        ("2,,Z,2", "vacuum included"),
        ("2,both,Z,0", "vacuum included"),
        ("2,2,Z,0", "the bit is not"),
        ("2,nan,Z,0", "the bit is not"),
        ("2,1,Y,0", "the basis is not"),
        ("2,1,,0", "the basis is not"),
        ("2,1,Z,3", "from 0 to 2"),
        ("2,1,Z,0.5", "not the mean photon number"),
        ("2,1,Z", "this row has 3"),
        ("2,1,0,Z,0", "this row has 5"),
        ("1,1,Z,0", "earlier row"),
        ("-2,1,Z,0", "the index is not"),
        ("2.000,1,Z,0", "thousands"),
        ("1.23457E+11,1,Z,0", "all its digits"),
        ("9223372036854775807,1,Z,0", "the index is not"),
        ("#N/A,1,Z,0", "the index is not"),
        ("2,\"1,Z,0", "never closed"),
        (&long, "longer than 64 KiB"),
    ];
    for (row, cause) in cases {
        let file = format!("index,bit,basis,intensity\r\n1,0,Z,0\r\n\r\n{row}\r\n3,0,Z,0\r\n");
        let error = events_of(file.as_bytes(), &reading(true, None)).unwrap_err();
        assert_says(error, &["events.csv, line 4: ", cause]);
    }
}

#[test]
fn a_wrong_header_is_named() {
    let cases = [
        ("index,bit,basis\n0,1,Z\n", None, "needs a column \"intensity\""),
        ("bit,bit,basis,intensity\n0,1,Z,0\n", None, "two columns \"bit\""),
        ("id,bit,basis,intensity\n0,1,Z,0\n", Some("index=pulse"), "no column \"pulse\""),
        ("0,1,Z,0\n", Some("bit=state"), "columns \"state\" and \"basis\""),
        ("index,bit,basis,intensity\n", None, "holds no bits"),
    ];
    for (file, map, cause) in cases {
        assert_says(events_of(file.as_bytes(), &reading(true, map)).unwrap_err(), &[cause]);
    }
}

#[test]
fn a_sieve_erases_only_undetected_rows_and_hides_no_fault() {
    use qdistill_core::events::Sieve;

    const ROWS: u64 = 300_000;
    let row = |index: u64| {
        format!("{index},{},{},{}\n", index % 2, ["Z", "X"][index as usize / 2 % 2], index % 3)
    };
    let table = |rows: &mut dyn Iterator<Item = u64>| {
        "index,bit,basis,intensity\n".to_owned() + &rows.map(row).collect::<String>()
    };
    let detections = "index,bit,basis\n5,0,Z\n280001,0,Z\n299998,1,X\n";
    let bobs = load_as(detections.as_bytes(), "bob.csv", &reading(false, None)).unwrap();
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("alice.csv");
    let sieved = |text: &str| {
        let whole = reading(true, None);
        let sieve = Sieve::for_side(whole.side, &bobs.raw).map(|sieve| sieve.in_pieces_of(10_000));
        std::fs::write(&path, text).unwrap();
        let data = crate::read(path.as_path(), &Reading { sieve, ..whole }, &mut |_, _| ());
        let data = data.map_err(|error| error.to_string())?;
        assert_eq!(data.account.tallies[0].used, ROWS);
        let Raw::Events(events) = data.raw else { panic!("no events") };
        let late = events.iter().filter(|(index, _)| *index >= 270_000);
        Ok::<_, String>(late.map(|(index, event)| (index, event.code())).collect::<Vec<_>>())
    };
    let sorted = table(&mut (0..ROWS));
    assert_eq!(sieved(&sorted), Ok(vec![(280_001, 0b1010), (299_998, 0b0101)]));

    // A row that is out of order has the whole table read again, and sorted.
    let unsorted = table(&mut (1..ROWS).chain([0]));
    assert_eq!(sieved(&unsorted).unwrap().len(), 30_000);
    assert_says(sieved(&(sorted.clone() + &row(290_000))).unwrap_err(), &["earlier row"]);
    let wrong = sorted.replace(&row(290_000), "290000,7,Z,0\n");
    assert_says(sieved(&wrong).unwrap_err(), &["line 290002", "the bit is not"]);
}

#[test]
fn converted_events_read_back_with_their_mark() {
    let bobs = Reading { side: Side { is_passive: true, ..Side::default() }, ..Reading::default() };
    let alices = Reading {
        side: Side { sends: true, intensities: Some(3), ..Side::default() },
        ..Reading::default()
    };
    let detections = "index,bit,basis\n3,1,Z\n5,both,X\n9,0,both\n4000000000,0,X\n".to_owned();
    let pulses =
        (0..20_000).map(|row| format!("{},{},{},{}\n", 7 * row, row % 2, row % 5 % 2, row % 3));
    let pulses = format!("index,bit,basis,intensity\n{}", pulses.collect::<String>());
    for (file, reading) in [(detections, bobs), (pulses, alices)] {
        let original = load_as(file.as_bytes(), "run.csv", &reading).unwrap();
        assert!(!original.is_from_time_tags && original.findings.is_empty());
        let Raw::Events(events) = &original.raw else { panic!("these are bits") };
        let mut table = Vec::new();
        let mut packed = Vec::new();
        write_converted_table(events, &mut table).unwrap();
        write_converted_packed(events, &mut packed).unwrap();
        let renamed = String::from_utf8_lossy(&table).replace("from_time_tags", "From Time Tags_x");
        for file in [table, packed, renamed.into()] {
            let read = load_as(&file, "made", &reading).unwrap();
            assert!(read.is_from_time_tags && *read.raw.to_packed() == *original.raw.to_packed());
            assert_eq!(voiding(&read.findings), ["no-rule"]);
        }
    }
    let only_bits = Reading { columns: "bit=bit".parse().ok(), ..Reading::default() };
    let read = load_as(b"bit,from_time_tags\n1,1\n0,1\n", "run.csv", &only_bits).unwrap();
    assert_eq!(voiding(&read.findings), ["no-rule"]);
}
