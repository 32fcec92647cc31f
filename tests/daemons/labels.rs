//! A key whose secrecy is not established shows as such wherever an operator or an application looks.

use qdistill::Secrecy;
use qdistill::client::{Application, Request};

use crate::clients::metric;
use crate::support::*;

#[tokio::test(flavor = "multi_thread")]
async fn the_verdict_shows_in_the_status_the_page_the_metrics_and_each_key() {
    let mut pair = Pair::init(&[]);
    for site in pair.sites() {
        site.shell("sed -i /^strict/d qdistill.toml");
    }
    pair.alice.seal();
    pair.start();
    // With no error at all, both inputs may be copies of one side's.
    let report = pair.distil(1, 50_000, 0.0);
    assert_eq!(report["secrecy"], "not-established");
    let stored = pair.stored_bits();

    let site = &pair.alice;
    let of_link = |name: &str, label: &str| metric(site, &format!("{name}{{link=\"alice-bob\"{label}"));
    assert_eq!(of_link("keyed_blocks_total", ",secrecy=\"not-established\""), 1.0);
    assert_eq!(of_link("keyed_blocks_total", ",secrecy=\"established\""), 0.0);
    assert_eq!(of_link("findings_total", ",code=\"no-errors\""), 1.0);
    assert_eq!(8.0 * of_link("labelled_key_bytes", ",secrecy=\"not-established\""), stored as f64);
    assert_eq!(pair.sites().map(|site| metric(site, "store_sealed")), [1.0, 0.0]);
    assert!(site.http("/").contains("is not established, so Eve may know it"));
    let table = run(["status", "--config", site.get("config")]).stdout;
    let rows: Vec<_> = table.lines().map(|row| Vec::from_iter(row.split_whitespace())).collect();
    assert!(rows.contains(&vec!["security", "not-established"]), "{table}");
    assert!(rows.contains(&vec!["sealed", "yes"]), "{table}");

    let got = site.run(&["key", "get"]);
    let drawn = got.json(0);
    assert!(got.stderr.contains("is not established"));
    assert_eq!(drawn["keys"][0]["security"], "not-established");
    assert_eq!(pair.bob.fetch(&keys_in(&drawn)).json(0), drawn);
    let application = Application::from_config(site.get("config")).await.unwrap();
    assert_eq!(application.get(&Request::new()).await.unwrap()[0].secrecy, Secrecy::NotEstablished);
}
