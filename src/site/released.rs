//! The configuration's released defaults still hold. `tests/released` checks the rest of a release.

use crate::Config;

const DEFAULTS: &str = include_str!("../../tests/released/baseline/defaults.txt");

/// Only the keys that a released node needed.
const LEAST: &str = r#"
store = "store"
[listen]
grpc = "127.0.0.1:1"
[tls]
cert = "node.pem"
key = "node.key"
ca = "ca.pem"
[[link]]
name = "link"
role = "bob"
peer = "127.0.0.1:2"
peer_name = "alice"
peer_ca = "peer-ca.pem"
peer_applications = ["application"]
auth_key = "auth.key"
source = "qubit"
"#;

/// What a relayed link needs beside it.
const HOP: &str = r#"
[[link]]
name = "hop"
role = "bob"
peer = "127.0.0.1:3"
peer_name = "relay"
peer_ca = "relay-ca.pem"
peer_applications = ["relay-application"]
auth_key = "hop-auth.key"
source = "qubit"
"#;

#[test]
fn leaving_a_key_out_is_the_same_as_giving_its_released_default() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let load = |text: &str| {
        std::fs::write(&file, text).unwrap();
        let config = Config::load(file.path()).unwrap();
        let link = &config.links[0];
        let applied = (
            link.distilled().map(|config| &config.policy.settings),
            config.hop_policy(link),
            link.relayed(),
        );
        (format!("{config:?}"), format!("{applied:?}"))
    };
    let relayed = LEAST.replace("source = \"qubit\"", "routes = [[\"relay\"]]") + HOP;
    for line in DEFAULTS.lines() {
        let (path, value) = line.split_once(" = ").unwrap();
        let (table, key) = path.split_once('.').unwrap_or(("", path));
        let (least, table) =
            if table == "relayed" { (&relayed[..], "link") } else { (LEAST, table) };
        let header = least.lines().find(|line| line.trim_matches(['[', ']']) == table).unwrap();
        let text = least.replacen(header, &format!("{header}\n{key} = {value}"), 1);
        let (omitted, omitted_settings) = load(least);
        let (given, given_settings) = load(&text);
        assert_eq!(given_settings, omitted_settings, "{line}");
        // The settings of the protocol and of relaying get their defaults only after parsing.
        let applied_names = [key.to_owned(), key.replace("_bits", "_bytes")];
        if !applied_names.iter().any(|name| given_settings.contains(&format!(" {name}: "))) {
            assert_eq!(given, omitted, "{line}");
        }
    }
}
