use super::*;

fn text(content: &str) -> Result<FileData, String> {
    load(content.as_bytes(), "key.txt", None)
}

fn wrapped(bits: &[bool], width: usize, gap: &str, line_end: &str) -> String {
    bits.chunks(width).map(|row| digits(row, gap)).collect::<Vec<_>>().join(line_end)
}

fn forms(bits: &[bool]) -> Vec<String> {
    let gaps = ["", "\n", " ", "\t", ",", ";", ", ", " ;  ", ",\n", "\n\n", "\n,,\n", "\u{a0}"];
    let mut forms = gaps.map(|gap| digits(bits, gap)).to_vec();
    forms.extend([
        format!("[{}]", digits(bits, ", ")),
        format!("[\n    {}\n]", digits(bits, ",\n    ")),
        format!("[[{}]]", digits(bits, "], [")),
        format!("[{}]", wrapped(bits, 5, " ", "\n ")),
        format!("\"{}\"", digits(bits, "")),
        format!("\"{}\"", digits(bits, "\"\n\"")),
        format!("bit\n{}", digits(bits, "\n")),
        format!("# 1 run\n\nMessung 1, Zürich\n\"Bit\"\n{}\n# 10 end", digits(bits, " # 1\n")),
        format!("Sifted key, Z basis\n{}", digits(bits, ",\n")),
        wrapped(bits, 8, "", " "),
        wrapped(bits, 64, "", "\n"),
        wrapped(bits, 16, " ", "\n"),
        joined(bits, ["0.000000000000000000e+00", "1.000000000000000000e+00"], "\n"),
        joined(bits, ["-0.0", "1."], " "),
        joined(bits, ["False", "TRUE"], "\n"),
        joined(bits, ["np.int64(0)", "np.True_"], ", "),
    ]);
    forms
}

/// The text in each encoding, with and without a byte-order mark.
pub(super) fn encodings(text: &str) -> Vec<Vec<u8>> {
    let all = |text: String| -> [Vec<u8>; 5] {
        [
            text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            text.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
            text.chars().flat_map(|c| u32::from(c).to_be_bytes()).collect(),
            text.into(),
        ]
    };
    [text.to_owned(), format!("\u{feff}{text}")].into_iter().flat_map(all).collect()
}

#[test]
fn every_form_reads_back_in_every_encoding_and_line_end() {
    for len in [1, 2, 9, 65, 1001] {
        let bits = random_bits(len, len as u64);
        for (index, form) in forms(&bits).iter().enumerate() {
            for (line_end, last) in [("\n", ""), ("\n", "\n"), ("\r\n", "\r\n"), ("\r", "\r")] {
                for file in encodings(&(form.replace('\n', line_end) + last)) {
                    let name = if len > 1000 { "key.bin" } else { "key.txt" };
                    let input = load(&file, name, None);
                    let input = input.unwrap_or_else(|error| panic!("form {index}: {error}"));
                    assert_holds(&input, Format::Text, &bits);
                }
            }
        }
    }
}

#[test]
fn cells_and_line_ends_may_straddle_chunks() {
    let bits = random_bits(70_001, 3);
    for form in forms(&bits) {
        for shift in 0..3 {
            let file = " ".repeat(shift) + &form.replace('\n', "\r\n");
            assert_holds(&text(&file).unwrap(), Format::Text, &bits);
        }
    }
    let wide = format!("# {}\n{}", "鍵".repeat(70_000), digits(&bits, "\n"));
    for file in encodings(&wide) {
        assert_holds(&load(&file, "key.txt", None).unwrap(), Format::Text, &bits);
    }
}

#[test]
fn a_bad_cell_is_named_by_line_and_place() {
    let bits = random_bits(100_000, 4);
    for line_end in ["\n", "\r\n", "\r"] {
        for bad in ["2", "-1", "0.5", "1e1", "nan", "1x", "\0", "1é"] {
            let file = format!("bit\n{}\n{bad}\n1\n", digits(&bits, "\n")).replace('\n', line_end);
            assert_says(text(&file).unwrap_err(), &["key.txt, line 100002: bit 100001 is not"]);
        }
    }
    let message = text(&format!("{}x1", digits(&bits, ""))).unwrap_err();
    assert_says(&message, &["line 1: bit 100001 "]);
    assert!(!message.contains(&digits(&bits[99_992..], "")));
}

#[test]
fn ambiguous_shapes_are_refused() {
    let cases = [
        ("time,bit\n0,1\n1,0\n", "line 2: this is a table"),
        ("bit,note\n1,good\n", "line 2: this is a table"),
        ("bit\nabout 1\n0\n", "line 2: bit 1"),
        ("１\n0\n", "line 1: bit 1"),
        ("#N/A\n0\n", "line 1: a cell is empty"),
        ("0,1,#DIV/0!,1", "spreadsheet's error"),
        (",1,0,1", "cell is empty"),
        ("0 1\n1 1\n0 0\n", "table"),
        ("alice;bob\n1;0\n", "table"),
        ("a,b,c,d,e,f,g,h\n0,1,0,1,0,1,0,1\n0,1,0,1,0,1,0,1\n", "table"),
        ("1,0\n0,0\n1,0\n", "decimal comma"),
        ("1,0;0,0;1,0", "separator changes"),
        ("[[0, 1], [1, 1]]", "table"),
        ("[0, 1, 1]\n[0, 1, 0]", "table"),
        ("0,1,1,1,,0", "cell is empty"),
        ("0,1,1,1,10,1", "mixed with longer"),
        ("0\n1\n1\n1\n10", "line 5: single bits"),
        ("1000\n1\n0\n", "mixed with longer"),
        ("[0, 1, 1", "brackets"),
        ("0, 1]", "brackets"),
        ("1 [0 1]", "brackets"),
        ("[0 1 1 ... 0 1 0]", "numpy.save"),
        ("nan\n1\n0\n", "line 1: bit 1"),
        ("key: 0 1 1 0 1\n0\n", "line 1: bit 1"),
        ("O110100110010110\n0110100110010110\n", "line 1: bit 1"),
        ("0b1011", "bit 1"),
        ("is_decoy\n0\n1\n", "line 1: its one column is named"),
        ("00\n10\n11\n10\n01\n00\n10\n11\n", "groups of 2"),
    ];
    for (file, cause) in cases {
        assert_says(text(file).expect_err(file), &[cause]);
    }
}

#[test]
fn whatever_is_skipped_or_joined_is_reported() {
    let warnings = |file| text(file).unwrap().warnings();
    assert_eq!(warnings("bit\n0\n1\n"), [""; 0]);
    assert_eq!(
        text("\nRun of Monday\n0\n1\n").unwrap().account.tallies[0].left_out[0].names,
        ["line 2"]
    );
    assert_eq!(warnings("sep=;\nExport\nbits\n0110\n1001\n01"), [""; 0]);
    assert_eq!(
        counts(&text("bit\n\"\"\n1\n").unwrap().account, "lines"),
        planted(["header", "empty", "used"])
    );
    assert_says(&warnings("0\n1\n1\n\"\"\n1\n")[0], &["empty cell", "line 4"]);
    assert_eq!(warnings("Export\n\"\"\nbit\n1\n"), [""; 0]);
    assert_says(&warnings("1101 10110101 110")[0], &["differ in length"]);
    assert_says(&warnings("0 1 0 1 0 1 0 1\n1 1 0 1 0 1 0 1\n")[0], &["2 rows"]);
}

#[test]
fn events_are_told_from_sifted_bits() {
    let files = [
        "index,bit,basis\n0,1,Z\n1,0,X\n",
        "Run 7\n\n\"Bit\";\"Basis\"\r\n1;0\r\n",
        "# index bit basis\n0 1 0\n1 1 1\n",
    ];
    for file in files.into_iter().flat_map(encodings) {
        assert_eq!(load(&file, "key.csv", None).unwrap().format, Format::Csv);
    }
    for file in encodings("id\trx state\trx_basis\n0\t\t1\n") {
        assert_says(load(&file, "key.csv", None).unwrap_err(), &["line 1", "column map"]);
    }
    for file in encodings("basis\n0\n1\n") {
        assert_says(load(&file, "key.csv", None).unwrap_err(), &["has a basis column"]);
    }
}

#[test]
fn hex_reads_back_in_its_forms() {
    let bits = random_bits(400_000, 5);
    let bytes = packed(&bits, |i| 7 - i);
    let groups = |size, gap| bytes.chunks(size).map(::hex::encode).collect::<Vec<_>>().join(gap);
    let forms = [
        groups(30, "\r\n"),
        groups(1, " ").to_uppercase(),
        format!("[0x{}]", groups(1, ", 0x")),
        format!("\u{feff}key\n# 00\n 0x{}\n", groups(1, "")),
    ];
    for form in forms {
        assert_holds(&load(form.as_bytes(), "key.HEX", None).unwrap(), Format::Hex, &bits);
    }
}

#[test]
fn hex_that_would_shift_bits_is_refused() {
    let cases = [
        ("a1b", "odd number"),
        ("a1\n0x3, 0x4, 0x1f", "line 2: a group has an odd"),
        ("00000000: a1b2 c3d4  ....", "digit 9 is not hex"),
        ("a1g2", "digit 3 is not hex"),
    ];
    for (file, cause) in cases {
        assert_says(load(file.as_bytes(), "key.hex", None).unwrap_err(), &[cause]);
    }
    let bits = digits(&random_bits(64, 6), "");
    assert_says(load(bits.as_bytes(), "key.hex", None).unwrap_err(), &["looks like text"]);
}

#[test]
fn a_small_file_is_decoded_whole_or_refused() {
    let text = "name = \"Zürich 鍵 🔑\"\r\n";
    for file in encodings(text) {
        assert_eq!(decode_text(&file).unwrap(), text);
    }
    for damaged in [&b"Z\xfcrich"[..], b"\xff\xfea\0b", b"\xff\xfe\x3d\xd8a\0"] {
        assert_says(decode_text(damaged).unwrap_err(), &["save it as UTF-8"]);
    }
}
