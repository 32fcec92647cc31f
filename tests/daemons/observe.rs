//! Metrics, health, the status page, the journal, logs, signals and `validate`.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixDatagram;
use std::process::Command;
use std::time::Duration;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::clients::{Rest, handshake, tls_as};
use crate::proxy::Proxy;
use crate::support::*;

fn journal(site: &Site) -> Vec<Value> {
    let text = fs::read_to_string(site.home.join("store/alice-bob/journal.jsonl")).unwrap();
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[test]
fn metrics_the_page_and_the_journal_tell_the_same_story() {
    let mut pair = Pair::running();
    let report = pair.distil(1, 100_000, 0.02);
    pair.submit(2, &pair.simulate(2, 50_000, 0.3));
    let keys = pair.alice.draw(&["--number", "2"]);
    pair.bob.collect(&keys[..1]);

    let metrics = pair.bob.http("/metrics");
    let value = |name: &str| {
        let line = metrics.lines().find(|line| line.starts_with(&format!("qdistill_{name}")));
        line.unwrap_or_else(|| panic!("{name} in {metrics}"))
            .rsplit(' ')
            .next()
            .unwrap()
            .parse::<f64>()
            .unwrap()
    };
    assert_eq!(8.0 * value("stored_key_bytes{"), pair.stored_bits() as f64);
    assert_eq!(8.0 * value("secret_bytes_total"), report["secret_bits"].as_f64().unwrap());
    assert!(
        (value("reconciliation_efficiency") - report["efficiency"].as_f64().unwrap()).abs() < 1e-9
    );
    for name in [
        "aborts_total{link=\"alice-bob\",reason=\"error-rate\"}",
        "keys_fetched",
        "uncollected_keys",
    ] {
        assert_eq!(value(name), 1.0, "{name}");
    }
    assert!(
        (value("error_rate") - 0.3).abs() < 0.03 && value("stage_seconds_total{stage=\"P4") > 0.0
    );
    assert!(pair.bob.http("/").contains("The error rate is too high"));

    let [alices, bobs] = pair.sites().map(journal);
    assert_eq!(
        (&alices[0]["secret_bits"], &alices[1]["reason"]),
        (&report["secret_bits"], &json!("error-rate"))
    );
    let taken =
        |line: &Value| json!([line["event"], line["application"], line["peers"], line["key_IDs"]]);
    assert_eq!(taken(&alices[2]), json!(["draw", "alice", ["bob"], [keys[0].id, keys[1].id]]));
    assert_eq!(taken(&bobs[2]), json!(["fetch", "bob", ["alice"], [keys[0].id]]));

    assert!(pair.bob.http("/readyz").starts_with("HTTP/1.1 200"));
    pair.alice.kill();
    wait_until("Bob is not ready", || pair.bob.http("/readyz").starts_with("HTTP/1.1 503"));
    assert!(pair.bob.http("/healthz").starts_with("HTTP/1.1 200"));
}

#[test]
fn the_command_the_status_the_metric_and_the_page_give_the_manifests_version() {
    let manifest = include_str!("../../Cargo.toml");
    let line = manifest.lines().find_map(|line| line.strip_prefix("version = "));
    let version = line.unwrap().trim_matches('"');
    assert_eq!(run(["--version"]).stdout, format!("qdistill {version}\n"));

    let pair = Pair::running();
    assert_eq!(pair.alice.run(&["status"]).json(0)["version"], version);
    let text = run(["status", "--config", pair.alice.get("config")]).stdout;
    assert!(text.contains(&format!("\ndaemon version: {version}\n")), "{text}");
    let metric = format!("\nqdistill_build_info{{version=\"{version}\"}} 1");
    assert!(pair.alice.http("/metrics").contains(&metric));
    assert!(pair.alice.http("/").contains(&format!("qdistill {version}")));
}

#[test]
fn the_journal_stays_within_its_size() {
    let mut pair = Pair::init(&[]);
    pair.alice.configure("store = ", "max_journal_bytes = 65536\nstore = ");
    pair.start();
    pair.distil(1, 500_000, 0.01);
    let draws: Vec<_> =
        (0..12).map(|_| pair.alice.draw(&["--number", "300", "--size", "64"])).collect();
    let files = files_under(&pair.alice.home)
        .into_iter()
        .filter(|file| file.extension().is_some_and(|e| e == "jsonl"));
    let sizes: Vec<u64> = files.map(|file| file.metadata().unwrap().len()).collect();
    assert!(sizes.len() == 2 && sizes.iter().sum::<u64>() <= 65_536, "{sizes:?}");
    assert_eq!(journal(&pair.alice).pop().unwrap()["key_IDs"][0], draws[11][0].id);
}

#[test]
fn systemd_is_notified_and_logs_can_be_json() {
    let mut pair = Pair::init(&[]);
    let path = pair.folder.path().join("notify");
    let systemd = UnixDatagram::bind(&path).unwrap();
    systemd.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut command = Command::new(BINARY);
    command
        .args(["serve", "--log-format", "json", "--config", pair.alice.get("config")])
        .env("NOTIFY_SOCKET", path);
    pair.alice.start_with(command);
    pair.bob.start(&[]);
    pair.distil(1, 50_000, 0.01);
    pair.alice.stop();
    for expected in ["READY=1\n", "STOPPING=1\n"] {
        let mut message = [0; 64];
        let length = systemd.recv(&mut message).unwrap();
        assert_eq!(&message[..length], expected.as_bytes());
    }
    let lines: Vec<Value> =
        pair.alice.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(lines.iter().any(|line| line["message"] == "block distilled" && line["span"]["link"] == "alice-bob"));
}

#[test]
#[cfg(target_os = "linux")]
fn an_abstract_socket_is_notified_too() {
    use std::os::linux::net::SocketAddrExt;

    let mut pair = Pair::init(&[]);
    let name = pair.folder.path().to_str().unwrap().to_owned();
    let address = std::os::unix::net::SocketAddr::from_abstract_name(&name).unwrap();
    let systemd = UnixDatagram::bind_addr(&address).unwrap();
    systemd.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut command = Command::new(BINARY);
    command.args(["serve", "--config", pair.alice.get("config")]);
    command.env("NOTIFY_SOCKET", format!("@{name}"));
    pair.alice.start_with(command);
    let mut message = [0; 64];
    let length = systemd.recv(&mut message).unwrap();
    assert_eq!(&message[..length], b"READY=1\n");
}

#[test]
fn sigterm_lets_a_block_in_flight_finish() {
    for side in 0..2 {
        let mut pair = Pair::init(&[]);
        // Across this delay a block takes over a second, which leaves time to signal.
        let proxy = Proxy::to(pair.alice.get("peer"), Duration::from_millis(100));
        pair.alice.start(&[]);
        pair.bob.start(&["--peer", &proxy.address]);
        pair.wait_for_link();
        let files = pair.simulate(1, 200_000, 0.02);
        let runs = std::thread::scope(|scope| {
            let runs = scope.spawn(|| pair.submit(1, &files));
            wait_until("the block has begun", || {
                let status = pair.bob.status();
                status["blocks_in_flight"] == 1 || status["blocks_ok"] == 1
            });
            pair.sites()[side].signal(Signal::TERM);
            runs.join().unwrap()
        });
        assert!(runs.iter().all(|run| run.json(0)["status"] == "ok"));
        assert_eq!([&mut pair.alice, &mut pair.bob][side].daemon.take().unwrap().exit_code(), 0);
    }
}

#[test]
fn sighup_reloads_certificates_and_keeps_the_old_ones_on_an_error() {
    let pair = Pair::with_key();
    let site = &pair.alice;
    let presented = || {
        let stream = handshake(site.get("rest"), tls_as(site, "application")).unwrap();
        stream.conn.peer_certificates().unwrap()[0].clone()
    };
    let old = presented();
    let out = site.home.to_str().unwrap();
    site.run(&[
        "cert",
        "issue",
        "--role",
        "node",
        "--name",
        "alice-node",
        "--host",
        "127.0.0.1",
        "--out",
        out,
    ])
    .json(0);
    for (extension, logged, renewed) in
        [("pem", "the old certificates stay", false), ("key", "were reloaded", true)]
    {
        let [new, used] =
            ["alice-node", "node"].map(|stem| site.home.join(stem).with_extension(extension));
        fs::rename(new, used).unwrap();
        site.signal(Signal::HUP);
        wait_until("the signal is handled", || site.log().contains(logged));
        assert_eq!(presented() != old, renewed);
    }
    fs::copy(site.home.join("device.pem"), site.home.join("node.pem")).unwrap();
    fs::copy(site.home.join("device.key"), site.home.join("node.key")).unwrap();
    site.signal(Signal::HUP);
    wait_until("another name is refused", || site.log().contains("a new name needs a restart"));
    pair.bob.collect(&Rest::new(site, "application").get(crate::etsi::ENC).keys());
}

#[test]
fn validate_names_each_fault_and_changes_nothing() {
    let mut pair = Pair::init(&[]);
    let before = files_under(&pair.alice.home);
    assert_eq!(pair.alice.run(&["validate"]).json(0)["warnings"], json!([]));
    assert_eq!(files_under(&pair.alice.home), before);
    pair.start();
    pair.alice.run(&["validate"]).json(0);

    let site = &pair.alice;
    fs::set_permissions(site.home.join("node.key"), fs::Permissions::from_mode(0o644)).unwrap();
    site.configure(
        "\"device.pem\", key = \"device.key",
        "\"../bob/device.pem\", key = \"../bob/device.key",
    );
    site.configure(
        "\"application.pem\", key = \"application.key",
        "\"device.pem\", key = \"device.key",
    );
    let run = site.run(&["validate"]);
    for cause in
        ["node.key: its mode is 0644", "does not vouch for it", "with the role \"application\""]
    {
        run.fails(2, cause);
    }
}
