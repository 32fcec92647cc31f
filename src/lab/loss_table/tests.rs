use super::{LossTable, LossTableError};

fn parse(text: &str) -> Result<LossTable, String> {
    let of_file = |(position, fault)| LossTableError { file: Some("f".into()), position, fault };
    LossTable::parse(text).map_err(|fault| of_file(fault).to_string())
}

#[test]
fn the_usual_ways_to_write_a_table_give_the_same_rows() {
    let expected = LossTable::new(&[[0.0, 30.5], [1.5, 20.0], [4.0, 35.0]]).unwrap();
    for (text, unused) in [
        ("time_s,loss_db\n0,30.5\n1.5,20\n4,35\n", 0),
        ("10  30.5\n11.5 2e1\n\n14 35", 0),
        ("# time_s loss_db\n-2 30.5\n# the zenith\n-0.5 20\n2 35\n", 0),
        ("Loss (dB);Time [s];\r\n30,5;0;\r\n20;1,5;\r\n35;4;\r\n;;\r\n", 0),
        ("Pass 7\nt,elevation,\"loss, dB\"\n0,10,\"30.5\"\n1.5,80,20\n4,10,35\n", 2),
    ] {
        let table = parse(text).unwrap();
        assert_eq!(table.profile, expected.profile, "{text}");
        assert_eq!(table.warnings.len(), unused, "{text}");
    }
}

#[test]
fn a_bad_table_is_refused_at_its_line() {
    for (text, message) in [
        ("", "f: it needs at least two rows"),
        ("time_s,loss_db\n0,20\n", "f: it needs at least two rows"),
        ("time_ms,loss_db\n0,20\n1,20\n", "line 1: the header must name"),
        ("# time_ms loss_db\n0 20\n1 20\n", "line 1: the header must name"),
        ("time,transmittance\n0,0.1\n1,0.1\n", "line 1: the header must name"),
        ("0,20\n1,20\ntime,loss\n2,20\n3,20\n", "line 1: the header must name"),
        ("0,20,5\n1,20,5\n", "line 1: it has 3 columns"),
        ("time,loss\n0,20\n1,20,5\n", "line 3: it has 3 columns"),
        ("time,loss\n0,20\n\n1,\n", "line 4: the loss is not a number"),
        ("time,loss\n0,20\n#N/A,3\n2,20\n", "line 3: the time is not a number"),
        ("time,loss\n0,20\n1,nan\n", "line 3: the loss is NaN dB"),
        ("time,loss\n0,-20\n1,-20\n", "line 2: the loss is -20 dB"),
        ("time,loss\n0,20\n2,20\n2,30\n", "line 4: the time 2 s is not later"),
        ("time,loss\n0,20\ninf,20\n", "line 3: the time inf is not a finite"),
        ("time,loss\n0,20\n3e5,20\n", "Give the times in seconds"),
        ("time;loss\n0;20\n1,200;20\n", "line 3: a comma or a point"),
    ] {
        let error = parse(text).unwrap_err();
        assert!(error.contains(message), "{text:?}: {error}");
    }
    let error = LossTable::new(&[[1.0, 20.0], [0.0, 20.0]]).unwrap_err();
    assert!(error.to_string().starts_with("the loss table, row 1: the time 0 s"), "{error}");
}

#[test]
fn only_light_that_comes_back_counts_as_a_fade() {
    let losses = [70.0, 30.0, 90.0, 85.0, 90.0, 30.0, 40.0, 30.0, 55.0, 30.0, 70.0];
    let rows: Vec<_> = (0..).zip(losses).map(|(time, loss)| [f64::from(time), loss]).collect();
    assert_eq!(LossTable::new(&rows).unwrap().profile.fades(), 2);
}

#[test]
fn its_levels_let_through_as_much_light_as_the_integral() {
    let table = LossTable::new(&[[0.0, 10.0], [3.0, 40.0], [4.0, 40.0]]).unwrap();
    let levels = table.profile.levels();
    let light: f64 =
        levels.iter().map(|level| level.share * 10f64.powf(-level.loss_db / 10.0)).sum();
    let integral = (1e-1 - 1e-4) / std::f64::consts::LN_10 + 1e-4;
    assert!((4.0 * light / integral - 1.0).abs() < 1e-3, "{light}");
    assert!((levels.iter().map(|level| level.share).sum::<f64>() - 1.0).abs() < 1e-12);
}
