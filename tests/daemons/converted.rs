//! Events that were made from time tags keep their mark on each way into a daemon.

use std::fs;

use crate::events::watching_pair;
use crate::support::*;

#[test]
fn a_strict_link_makes_no_key_of_converted_events_whether_submitted_or_watched_for() {
    let pair = watching_pair(1_000_000, "");
    let folder = pair.folder.path();
    let run = |line: &str| run_in(folder, line.split_whitespace().chain(["--json"])).json(0);
    let maps = "--alice-channels 1=Z0,2=Z1,3=X0,4=X1 --bob-channels 1=Z0,2=Z1,3=X0,4=X1";
    for batch in 1..=2 {
        run(&format!("simulate --tags --seconds 1 --seed {batch} --out {batch}"));
        let convert =
            format!("convert {batch}/alice.csv {batch}/bob.csv {maps} --out {batch}/made");
        run(&convert);
        run(&format!("{convert} --packed"));
        let made = folder.join(format!("{batch}/made"));
        if batch == 1 {
            pair.alice.submit(batch, &made.join("alice.csv"), &[]).json(0);
        } else {
            fs::rename(made.join("alice.events"), pair.alice.home.join("incoming/2.events"))
                .unwrap();
        }
        // Bob's table loses its mark, so only Alice's file can void the key.
        let marked = fs::read_to_string(made.join("bob.csv")).unwrap();
        let rows = marked.lines().map(|row| row.rsplit_once(',').unwrap().0.to_owned() + "\n");
        fs::write(made.join("bob.csv"), rows.collect::<String>()).unwrap();
        let report = pair.bob.submit(batch, &made.join("bob.csv"), &["--wait"]).json(3);
        assert_eq!(report["reason"], "not-established");
        let findings = report["findings"].as_array().unwrap();
        assert!(findings.iter().any(|finding| finding["code"] == "no-rule"), "{report}");
    }
}
