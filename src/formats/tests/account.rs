//! Everything in a file of bits or events is used, or counted under its reason.

use tempfile::tempdir;

use super::super::account::{Ledger, Reason, Tally, Unit};
use super::files::put;
use super::unpack::{gzip, sheet, workbook, zip};
use super::*;

const NONE: [&str; 0] = [];

fn text(content: &str) -> Result<FileData, String> {
    load(content.as_bytes(), "key.txt", None)
}

fn as_side(sends: bool, map: &str) -> Reading {
    let columns = (!map.is_empty()).then(|| map.parse().unwrap());
    Reading { columns, side: Side { sends, ..Side::default() }, ..Reading::default() }
}

fn vector(len: usize, seed: u64) -> Vec<u8> {
    write(Format::Npy, &random_bits(len, seed)).0
}

fn npz(arrays: &[(&str, Vec<u8>)]) -> Vec<u8> {
    let names: Vec<_> = arrays.iter().map(|(name, _)| format!("{name}.npy")).collect();
    let files = names.iter().zip(arrays).map(|(name, (_, file))| (&name[..], &file[..]));
    zip(&files.collect::<Vec<_>>())
}

/// Joins lines with one kind of line end, which the last may lack, and perhaps compresses them.
fn saved(lines: &[(String, &str)], rng: &mut ChaCha8Rng) -> Vec<u8> {
    let end = ["\n", "\r\n", "\r"][rng.random_range(0..3)];
    let mut file: String = lines.iter().map(|(line, _)| format!("{line}{end}")).collect();
    if rng.random() && !lines[lines.len() - 1].0.is_empty() {
        file.truncate(file.len() - end.len());
    }
    if rng.random_ratio(1, 4) { gzip(file.as_bytes()) } else { file.into() }
}

#[test]
fn every_line_of_text_meets_the_fate_that_was_planted() {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    let others = [
        ("", "empty"),
        ("  ", "empty"),
        ("# lamp off", "comment"),
        ("\"\"", "missing-value"),
        ("####", "missing-value"),
        ("# 1", "skipped-data"),
    ];
    for round in 0..300 {
        let mut lines = vec![("Run of Monday".to_owned(), "title"), ("bit".into(), "header")];
        let bits =
            random_bits(if round % 50 == 0 { 40_000 } else { rng.random_range(2..200) }, round);
        let kinds = rng.random_range(1..=others.len());
        for (place, &bit) in bits.iter().enumerate() {
            while place > 0 && rng.random_ratio(1, 20) {
                let (line, outcome) = others[rng.random_range(0..kinds)];
                lines.push((line.into(), outcome));
            }
            lines.push((u8::from(bit).to_string(), "used"));
        }
        lines.extend(rng.random::<bool>().then(|| ("########".into(), "empty")));
        let input = load(&saved(&lines, &mut rng), "key.txt", None).unwrap();
        assert_holds(&input, Format::Text, &bits);
        assert_eq!(counts(&input.account, "lines"), planted(lines.iter().map(|line| line.1)));
        let is_doubtful =
            lines.iter().any(|line| ["missing-value", "skipped-data"].contains(&line.1));
        assert_eq!(!voiding(&input.findings).is_empty(), is_doubtful);
    }
}

#[test]
fn every_row_of_events_meets_the_fate_that_was_planted() {
    let mut rng = ChaCha8Rng::seed_from_u64(2);
    for round in 0..300 {
        let note = if round % 2 == 0 { "" } else { ",note" };
        let header = format!("index,bit,basis{note}");
        let mut lines = vec![("Run 7".to_owned(), "title"), (header.clone(), "header")];
        let kinds = rng.random_range(8..=12);
        for index in 0..if round % 50 < 2 { 9000 } else { rng.random_range(1..100) } {
            let (line, outcome) = match rng.random_range(0..kinds) {
                8 if index > 0 => (format!("{index},,{note}"), "no-detection"),
                9 if index > 0 => {
                    [(header.clone(), "header"), (",,".into(), "empty")][index % 2].clone()
                }
                10 if index > 0 => ("# lamp off, 3, 4".into(), "comment"),
                11 if index > 0 => (format!("#{index},1,Z{note}"), "skipped-data"),
                _ => (format!("{index},{},X{note}", index % 2), "used"),
            };
            lines.push((line, outcome));
        }
        lines.push((format!("99999,0,Z{note}"), "used"));
        let input = load_as(&saved(&lines, &mut rng), "run.csv", &as_side(false, "")).unwrap();
        let expected = planted(lines.iter().map(|line| line.1));
        assert_eq!(counts(&input.account, "rows"), expected);
        assert_eq!(input.raw.len() as u64, expected["used"]);
        assert_eq!(
            counts(&input.account, "columns").get("ignored"),
            (round % 2 == 1).then_some(&1)
        );
        assert_eq!(!voiding(&input.findings).is_empty(), expected.contains_key("skipped-data"));
    }
}

#[test]
fn every_array_meets_the_fate_that_was_planted() {
    let mut rng = ChaCha8Rng::seed_from_u64(3);
    for round in 0..100 {
        let rows = rng.random_range(300..900);
        let others = [
            ("rate", npy_file("<f8", "()", &[0; 8]), "parameter"),
            ("delays", vector(4, 1), "parameter"),
            ("nothing", vector(0, 1), "parameter"),
            ("error", vector(rows, 1), "used"),
            ("extra", vector(rows - 1, 1), "unread-array"),
            ("labels", npy_file("|O", &format!("({rows},)"), b"a pickle"), "unread-array"),
            ("cube", npy_file("|u1", "(10, 10, 10)", &[0; 1000]), "unread-array"),
            ("wide", npy_file("|u1", "(70, 70)", &[0; 4900]), "unread-array"),
            ("double_clicks", vector(9, 1), "may-mark-rows"),
            ("mu", npy_file("<f8", "()", &[0; 8]), "may-be-intensity"),
        ];
        let mut arrays =
            vec![("bit", vector(rows, round), "used"), ("basis", vector(rows, 7), "used")];
        arrays.extend(others.into_iter().filter(|_| rng.random_ratio(1, 5)));
        let files: Vec<_> = arrays.iter().map(|(name, file, _)| (*name, file.clone())).collect();
        let input = load_as(&npz(&files), "run.npz", &as_side(true, "")).unwrap();
        assert_eq!(counts(&input.account, "arrays"), planted(arrays.iter().map(|array| array.2)));
        assert_eq!(counts(&input.account, "rows"), planted(vec!["used"; rows]));
        let doubtful: Vec<_> =
            arrays.iter().filter(|array| !["used", "parameter"].contains(&array.2)).collect();
        assert_eq!(voiding(&input.findings).is_empty(), doubtful.is_empty());
        doubtful.iter().for_each(|array| assert_says(input.warnings().concat(), &[array.0]));
    }
}

#[test]
fn totals_that_do_not_balance_void_secrecy() {
    for (read, used) in [(5, 3), (3, 5)] {
        let mut ledger = Ledger::default();
        ledger.enter(Tally::of(Unit::Rows, read, used));
        let (account, findings) = ledger.close(Path::new("run"));
        assert_eq!(counts(&account, "rows")["unaccounted"], 2);
        assert_eq!(voiding(&findings), ["unread-data"]);
    }
}

#[test]
fn the_manual_lists_every_reason() {
    let manual = include_str!("../../../docs/reference/formats.md");
    for reason in Reason::ALL {
        assert!(manual.contains(&format!("`{}`", reason.name())), "{reason:?}");
    }
}

#[test]
fn an_array_that_is_asked_for_is_read_or_refused_by_name() {
    let letters = npy_file("<U1000", "()", &b"Z\0\0\0".repeat(1000));
    let cases = [
        ("intensity", npy_file("|O", "(1000,)", b"a pickle"), "holds Python objects"),
        ("intensity", vector(999, 3), "has 999 rows, not 1000"),
        ("index", npy_file("<c8", "(1000,)", &[0; 8000]), "neither real numbers"),
        ("basis", letters, "holds long strings"),
    ];
    for (name, file, flaw) in cases {
        let mut arrays = vec![("bit", vector(1000, 1)), (name, file)];
        arrays.extend((name != "basis").then(|| ("basis", vector(1000, 2))));
        let refusal = load_as(&npz(&arrays), "run.npz", &as_side(true, "")).unwrap_err();
        assert_says(refusal, &[&format!("the array {name:?}"), flaw]);
    }
}

#[test]
fn of_several_arrays_of_bits_none_is_picked_unnamed() {
    let equal = npz(&[("sent", vector(1000, 1)), ("got", vector(1000, 2))]);
    let refusal = load(&equal, "run.npz", None).unwrap_err();
    assert_says(&refusal, &["\"sent\", \"got\"", "--alice-columns bit=sent"]);
    assert!(!refusal.contains("line") && !refusal.contains("in R"));

    let unequal =
        load(&npz(&[("raw", vector(9000, 1)), ("sifted", vector(100, 2))]), "run.npz", None)
            .unwrap();
    assert_eq!(voiding(&unequal.findings), ["unread-data"]);
    assert_says(unequal.warnings().concat(), &["\"sifted\""]);
    for arrays in
        [&[("basis", vector(100, 1))][..], &[("basis", vector(100, 1)), ("rate", vector(1, 1))]]
    {
        assert_says(load(&npz(arrays), "run.npz", None).unwrap_err(), &["a basis column"]);
    }
}

#[test]
fn arrays_that_the_other_side_reads_are_no_cause_for_doubt() {
    let indices = |step: u64| {
        let bytes: Vec<_> =
            (0..400 / step).flat_map(|index| (index * step).to_le_bytes()).collect();
        npy_file("<u8", &format!("({},)", 400 / step), &bytes)
    };
    let alices = [("ai", indices(1)), ("ab", vector(400, 1)), ("ax", vector(400, 2))];
    let bobs = [("bi", indices(2)), ("bb", vector(200, 3)), ("bx", vector(200, 4))];
    let folder = tempdir().unwrap();
    let file = put(&folder, "run.npz", npz(&[alices, bobs].concat()));
    let readings =
        [as_side(true, "index=ai,bit=ab,basis=ax"), as_side(false, "index=bi,bit=bb,basis=bx")];
    for input in <[FileData; 2]>::from(read_pair(&file, &file, readings, &mut |_, _| ()).unwrap()) {
        assert_eq!(counts(&input.account, "arrays"), planted(["used", "other-side"].repeat(3)));
        assert_eq!(input.findings, []);
    }
}

#[test]
fn bits_are_never_joined_with_their_bases_in_silence() {
    let [bits, bases] = [1, 2].map(|seed| random_bits(40_000, seed));
    let variable = |name: &str, values: &[bool]| {
        format!(
            "# name: {name}\n# type: matrix\n# rows: 40000\n# columns: 1\n {}\n\n\n",
            digits(values, "\n ")
        )
    };
    assert_holds(&text(&variable("bit", &bits)).unwrap(), Format::Text, &bits);
    assert_says(text(&variable("basis", &bases)).unwrap_err(), &["a basis column"]);
    for len in [10, 40_000] {
        let both = variable("bit", &bits[..len]) + &variable("b", &bases[..len]);
        assert_says(text(&both).unwrap_err(), &["Octave", "\"bit\", \"b\""]);
    }
    let doubtful = [
        format!("{}\n{}\n", digits(&bits, " "), digits(&bases, " ")),
        format!("{}\n{}\n", digits(&bits, ""), digits(&bases, "")),
        format!("# bits\n{}\n# bases\n{}\n", digits(&bits, "\n"), digits(&bases, "\n")),
        "1101\n10110101\n110\n1000\n".into(),
    ];
    for file in doubtful {
        assert_eq!(voiding(&text(&file).unwrap().findings), ["doubtful-layout"]);
    }
    let honest = format!(
        "# basis Z\n####\n{}\n\n# part 2\n{}\n# errors: 3\n",
        digits(&bits, "\n"),
        digits(&bases, "\n")
    );
    assert_eq!(text(&honest).unwrap().findings, []);
}

#[test]
fn a_row_that_begins_with_a_spreadsheets_error_is_no_comment() {
    for error in ["#NV", "####", "#WERT!", "#¡VALOR!", "#N/D", "#Н/Д", "#ÜBERLAUF!", "#NOM?"] {
        let table = format!("index;bit;basis\n1;0;Z\n{error};1;X\n3;0;Z\n");
        assert_says(text(&table).unwrap_err(), &["line 3: the index"]);
        let noted = text(&table.replace("index", "date")).unwrap();
        assert_eq!(noted.raw.len(), 3, "{error}");
        assert_says(text(&format!("0,1,{error},1,0\n")).unwrap_err(), &["spreadsheet's error"]);
    }
    for comment in ["#NOTE", "#### part 2 ####", "########", "# N/A", "#Hello!"] {
        let input = text(&format!("index,bit,basis\n1,0,Z\n{comment}\n3,0,Z\n")).unwrap();
        assert_eq!(counts(&input.account, "rows"), planted(["header", "used", "comment", "used"]));
    }
}

#[test]
fn rows_above_the_header_or_within_a_stray_quote_void_secrecy() {
    let above = "0,1,Z,a\nindex,bit,basis,note\n1,0,Z,a\n";
    let swallowed = "index,bit,basis,note\n1,0,Z,\"a\n2,1,X,b\"\n";
    for file in [above, swallowed] {
        assert_eq!(
            counts(&text(file).unwrap().account, "rows"),
            planted(["header", "used", "skipped-data"])
        );
    }
    assert_eq!(
        voiding(&text("index,bit,basis,note\n1,0,Z,\"two\nlines\"\n").unwrap().findings),
        NONE
    );
}

#[test]
fn a_column_that_sets_rows_apart_voids_secrecy_and_a_constant_one_does_not() {
    let codes = |name: &str, cell: fn(usize) -> usize| {
        let rows: String = (0..64).map(|row| format!("{row},1,Z,{}\n", cell(row))).collect();
        voiding(&text(&format!("index,bit,basis,{name}\n{rows}")).unwrap().findings)
    };
    assert_eq!(codes("valid", |row| row % 2), ["unread-data"]);
    assert_eq!(codes("dbl", |row| usize::from(row % 20 == 0)), ["unread-data"]);
    assert_eq!(codes("valid", |_| 1), NONE);
    assert_eq!(codes("detector", |row| row % 4), NONE);
}

#[test]
fn gzip_is_opened_from_any_system_and_with_zeros_after_it() {
    let bits = random_bits(40_000, 4);
    let mut file = gzip(&write(Format::Packed, &bits).0);
    file[9] = 19;
    for format in [None, Some(Format::Packed)] {
        assert_holds(&load(&file, "key.bin.gz", format).unwrap(), Format::Packed, &bits);
    }
    let padded = load(&[&file[..], &[0; 700]].concat(), "key.bin.gz", None).unwrap();
    assert_holds(&padded, Format::Packed, &bits);
    assert_eq!(counts(&padded.account, "trailing-bytes"), planted(["padding"; 700]));
    let refusal = load(&[&file[..], b"\0\0more"].concat(), "key.bin.gz", None).unwrap_err();
    assert_says(refusal, &["other data after the end"]);
}

#[test]
fn a_workbook_loses_no_cell_and_has_limits() {
    let bits = random_bits(5000, 5);
    let formatted = sheet(&bits).replacen("</c>", "</c><c r=\"KN1\" s=\"1\"/>", 1);
    let one_cell =
        format!("<row><c t=\"inlineStr\"><is><t>{}</t></is></c></row>", digits(&bits, ""));
    for rows in [formatted, one_cell] {
        let input = load(&workbook(&[rows, String::new()]), "key.xlsx", None).unwrap();
        assert_holds(&input, Format::Text, &bits);
        assert_eq!(counts(&input.account, "sheets"), planted(["used", "empty"]));
    }
    let cases = [
        (sheet(&bits[..9]) + "<row><c><f>A1</f><v/></c></row>", "spreadsheet's error"),
        ("<row><c r=\"KN1\"><v>1</v></c></row>".into(), "beyond column 256"),
        (format!("<row><c><v>{}</v></c></row>", "1".repeat(2 << 20)), "a cell of over"),
        ("<a>".repeat(100), "nested"),
    ];
    for (rows, cause) in cases {
        assert_says(load(&workbook(&[rows]), "key.xlsx", None).unwrap_err(), &[cause]);
    }
}

#[test]
fn a_second_array_or_file_is_never_passed_over() {
    let header =
        "{'descr': [('bit', '|u1'), ('basis', '|u1')], 'fortran_order': False, 'shape': (2,), }\n";
    let table =
        [b"\x93NUMPY\x01\x00", &[header.len() as u8, 0][..], header.as_bytes(), &[1, 0, 0, 1]]
            .concat();
    assert_eq!(load(&table, "run.npy", None).unwrap().raw.len(), 2);
    assert_says(load(&table.repeat(2), "run.npy", None).unwrap_err(), &["goes on after its array"]);

    let mut twice = zip(&[("a.txt", b"0110"), ("b.txt", b"1110")]);
    for at in 0..twice.len() {
        if twice[at..].starts_with(b"b.txt") {
            twice[at] = b'a';
        }
    }
    assert_says(load(&twice, "run.zip", None).unwrap_err(), &["zip archive"]);
}

#[test]
fn letters_alone_are_refused_as_bases_or_as_states() {
    let column = |letters: &str| {
        letters.repeat(20).chars().map(|letter| format!("{letter}\n")).collect::<String>()
    };
    assert_says(text(&column("XHH")).unwrap_err(), &["may be bases", "bit and basis in one table"]);
    assert_says(
        text(&format!("state\n{}", column("HVDA"))).unwrap_err(),
        &["H is 0,Z", "A is 1,X"],
    );
}

#[test]
fn a_users_text_is_quoted_short() {
    let long = "x".repeat(50_000);
    let refusals = [
        long.parse::<Columns>().unwrap_err().to_string(),
        format!("bit={long},basis={long}").parse::<Columns>().unwrap_err().to_string(),
        long.parse::<Format>().unwrap_err().to_string(),
        load_as(b"a,b\n0,1\n", "run.csv", &as_side(true, &format!("bit={long},basis=b")))
            .unwrap_err(),
        load_as(b"bit,basis\n0,1\n", "run.csv", &as_side(true, &format!("index={long}")))
            .unwrap_err(),
    ];
    assert!(refusals.iter().all(|refusal| refusal.contains("xxxx") && refusal.len() < 400));
}
