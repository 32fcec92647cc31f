//! The list of bases of a receiver that switches them.

use super::*;
use qdistill_core::events::Basis;

fn bases(file: impl Into<Vec<u8>>, reading: &Reading, wanted: &[u64]) -> Result<Bases, String> {
    let origin = Origin { path: "bases.csv".into(), contents: Some(file.into().into()) };
    let read = read_bases(origin, reading, wanted, &mut |_, _| ());
    read.inspect(|read| assert_balances(&read.account)).map_err(|error| error.to_string())
}

#[test]
fn every_form_of_a_list_gives_the_bases_of_the_wanted_pulses() {
    let bits = random_bits(30_000, 1);
    let wanted: Vec<u64> = (0..30_020).filter(|pulse| pulse % 7 < 2).collect();
    let basis_of =
        |&pulse: &u64| bits.get(pulse as usize).map(|&bit| Basis::BOTH[usize::from(bit)]);
    let expected: Vec<_> = wanted.iter().map(basis_of).collect();
    let rows = |row: fn(usize, usize) -> String| -> Vec<String> {
        bits.iter().enumerate().map(|(pulse, &bit)| row(pulse, bit.into())).collect()
    };
    let indexed = rows(|pulse, basis| format!("{pulse},{basis}\n"));
    let backwards: String = indexed.iter().rev().cloned().collect();
    let letters = rows(|_, basis| ["Z\r\n", "X\r\n"][basis].into()).concat();
    let bytes: Vec<u8> = bits.iter().map(|&bit| bit.into()).collect();
    let plain = Reading::default();
    let labelled = Reading { basis_labels: "1,2".parse().ok(), ..Reading::default() };
    let mapped = |map: &str| Reading { columns: map.parse().ok(), ..Reading::default() };
    let swapped = rows(|pulse, basis| format!("{basis};{pulse}\n")).concat();
    let from_r = rows(|pulse, basis| format!("\"{}\",{basis}\n", pulse + 1)).concat();
    let cases: [(Vec<u8>, &Reading); 12] = [
        (format!("index,basis\n{}", indexed.concat()).into(), &plain),
        (format!("The basis of run 7\n\nPulse,Basis\n{backwards}").into(), &plain),
        (indexed.concat().into(), &plain),
        (format!(",basis\n{}", indexed.concat()).into(), &plain),
        (format!("\"\",\"basis\"\n{from_r}").into(), &plain),
        (format!("{letters}\n\n").into(), &plain),
        (format!("# run 7\nbasis\n{letters}").into(), &plain),
        (rows(|_, basis| format!("{}\n", basis + 1)).concat().into(), &labelled),
        (format!("eom;n\n{swapped}").into(), &mapped("index=n,basis=eom")),
        (swapped.into(), &mapped("index=2,basis=1")),
        (rows(|_, basis| format!("{basis}.000000000000000000e+00\n")).concat().into(), &plain),
        (npy_file("|u1", "(30000,)", &bytes), &plain),
    ];
    for (case, (file, reading)) in cases.into_iter().enumerate() {
        let read = bases(file, reading, &wanted).unwrap();
        assert!(read.bases == expected && voiding(&read.findings).is_empty(), "case {case}");
        let used = expected.iter().flatten().count() as u64;
        let rows = counts(&read.account, "rows");
        assert_eq!([rows["used"], rows["no-detection"]], [used, 30_000 - used]);
    }
}

#[test]
fn a_list_that_could_give_a_pulse_the_wrong_basis_is_refused() {
    let long = "Z\n".repeat(100);
    let cases = [
        ("index,basis\n1,Z\n2,X\n1,X\n".into(), "line 4: the index is that of an earlier row"),
        (format!("basis\n{long}\n{long}"), "shift"),
        (format!("basis\n{long}#X\n{long}"), "shift"),
        (format!("{long}Q\n"), "line 101: the basis is not"),
        (format!("basis\n\n{long}"), "shift"),
        (format!("\"\"\n{long}"), "no list of bases"),
        (String::new(), "no list of bases"),
        (format!("Q\n{long}"), "no list of bases"),
        ("id,basis\n5,Z\n9,X\n".into(), "column \"id\""),
        (",basis\n0,Z\n9,X\n".into(), "no column \"index\""),
        ("index,basis\n1,Z\n2\n".into(), "cut short"),
        ("index,basis\n".into(), "no list of bases"),
        ("time,channel\n".into(), "no list of bases"),
    ];
    for (file, cause) in cases {
        assert_says(bases(file, &Reading::default(), &[1, 2]).err().expect(cause), &[cause]);
    }
}

#[test]
fn a_column_that_may_mark_rows_voids_secrecy() {
    let read = bases("index,basis,valid\n1,Z,1\n2,X,0\n", &Reading::default(), &[2, 3]).unwrap();
    assert_eq!(read.bases, [Some(Basis::X), None]);
    assert_eq!(voiding(&read.findings), ["unread-data"]);
}

#[test]
fn damaged_lists_give_an_error_or_a_balanced_account() {
    let mut rng = ChaCha8Rng::seed_from_u64(2);
    let rows: String = (0..12).map(|pulse| format!("{pulse},{}\n", pulse % 2)).collect();
    let lists =
        [format!("index,basis\n{rows}"), format!(",basis\n{rows}"), rows, "Z\nX\n".repeat(20)];
    for round in 0..3000 {
        let mut file = lists[round % 4].clone().into_bytes();
        for _ in 0..rng.random_range(1..4) {
            let at = rng.random_range(0..file.len().min(if round % 3 == 0 { 16 } else { 99 }));
            file.insert(at, b"09,;- \n\r#\"e.\0\xff"[rng.random_range(0..14)]);
        }
        let map = ["", "", "basis=2", "index=2,basis=1", "index=1"][round % 5];
        let reading = Reading { columns: map.parse().ok(), ..Reading::default() };
        match bases(file, &reading, &[0, 3, 3, 90]) {
            Ok(read) => assert!(read.bases.len() == 4 && read.bases[1] == read.bases[2]),
            Err(message) => assert!(message.starts_with("bases.csv")),
        }
    }
}
