//! `qdistill cert`: certificates for more applications and devices, and listing and revoking them.

use std::path::{Path, PathBuf};

use serde_json::json;
use time::OffsetDateTime;
use time::format_description::well_known::Rfc3339;

use super::auth::write_secrets;
use super::daemon::ConfigArg;
use super::output::table;
use super::{Failure, Output};
use crate::node::pki::{self, Authority, Request};
use crate::node::{Certificate, Config, Kind, date};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Issue a certificate from this node's authority
    Issue {
        #[command(flatten)]
        config: ConfigArg,
        /// What its holder may do
        #[arg(long, default_value = "application")]
        role: Kind,
        /// Its holder's ID; for an application, the SAE ID
        #[arg(long, value_name = "ID", required_unless_present = "csr")]
        name: Option<String>,
        /// The holder's own request, in PEM or DER. No key is made, and its common name is the default ID
        #[arg(long, value_name = "FILE")]
        csr: Option<PathBuf>,
        /// For a node: a name or address at which it is reached; repeat it for several
        #[arg(long = "host", value_name = "H")]
        hosts: Vec<String>,
        /// The folder for ID.pem and ID.key
        #[arg(long, value_name = "DIR")]
        out: PathBuf,
    },
    /// List the certificates that this node has issued or uses
    List {
        #[command(flatten)]
        config: ConfigArg,
    },
    /// Shut a certificate out of this node at once, open connections included
    Revoke {
        #[command(flatten)]
        config: ConfigArg,
        /// The certificate, in PEM. An authority's takes all below it along
        #[arg(required_unless_present = "name", conflicts_with = "name")]
        cert: Option<PathBuf>,
        /// Instead of a file: every certificate that `cert list` shows for this ID
        #[arg(long, value_name = "ID")]
        name: Option<String>,
    },
}

pub(super) fn run(command: &Command, output: Output) -> Result<(), Failure> {
    match command {
        Command::Issue { config, role, name, csr, hosts, out } => {
            let request = csr.as_deref().map(Request::read).transpose()?;
            let name = name.as_ref().or(request.as_ref().and_then(|request| request.name.as_ref()));
            let name = name.ok_or_else(|| {
                Failure::Usage("the request has no common name: give --name".into())
            })?;
            issue(&config.load()?, *role, name, request.as_ref(), hosts, out, output)
        }
        Command::List { config } => list(&config.load()?, output),
        Command::Revoke { config, cert, name } => {
            let config = config.load()?;
            let certificates = match cert {
                Some(file) => vec![pki::in_file(file)?],
                None => pki::named(&config, name.as_deref().unwrap_or_default())?,
            };
            revoke(&config, &certificates, output)
        }
    }
}

fn list(config: &Config, output: Output) -> Result<(), Failure> {
    let entries = pki::list(config)?;
    let row = |pki::Entry { certificate, status }: &pki::Entry| {
        let Certificate { label, kind, expires, fingerprint, .. } = certificate;
        let time = OffsetDateTime::from_unix_timestamp(*expires).ok();
        json!({
            "name": label,
            "role": kind.map(Kind::name),
            "status": status,
            "expires": time.and_then(|time| time.format(&Rfc3339).ok()),
            "fingerprint": fingerprint,
        })
    };
    output.print(&json!({ "certificates": entries.iter().map(row).collect::<Vec<_>>() }), || {
        let line = |role: &str, status: &str, expires: &str, fingerprint: &str| {
            format!("{role:11}  {status:9}  {expires:20}  {fingerprint:.16}")
        };
        let mut rows = vec![("name", line("role", "status", "expires", "fingerprint"))];
        rows.extend(entries.iter().map(|pki::Entry { certificate: one, status }| {
            let role = one.kind.map_or("none", Kind::name);
            (one.label.as_str(), line(role, status, &date(one.expires), &one.fingerprint))
        }));
        table(&rows)
    })
}

/// `certificates` are of one name, and at least one.
fn revoke(config: &Config, certificates: &[Certificate], output: Output) -> Result<(), Failure> {
    let warning = pki::revoke(config, certificates)?;
    let Certificate { label: name, fingerprint, is_authority, .. } = &certificates[0];
    let all: Vec<_> = certificates.iter().map(|one| &one.fingerprint).collect();
    let document = json!({ "name": name, "fingerprint": fingerprint, "fingerprints": all, "warnings": warning.as_slice() });
    output.print(&document, || {
        let done = match all.len() {
            1 if *is_authority => {
                format!("The authority {name:?} is revoked, with all below it.\n")
            }
            1 => format!("This certificate of {name:?} is revoked.\n"),
            count => format!("{count} certificates of {name:?} are revoked.\n"),
        };
        done + &warning.as_ref().map_or(String::new(), |warning| format!("warning: {warning}\n"))
    })
}

fn issue(
    config: &Config,
    role: Kind,
    name: &str,
    request: Option<&Request>,
    hosts: &[String],
    out: &Path,
    output: Output,
) -> Result<(), Failure> {
    // Other daemons and the commands know a node by its name, whatever its address.
    let own_name = (role == Kind::Node).then_some(name);
    let hosts: Vec<&str> = hosts.iter().map(String::as_str).chain(own_name).collect();
    let authority = Authority::load(config)?;
    let (issued, key) = match request {
        Some(request) => (authority.certify(role, name, &hosts, &request.key)?, None),
        None => {
            authority.issue(role, name, &hosts).map(|issued| (issued.cert, Some(issued.key)))?
        }
    };
    let contents: Vec<&[u8]> =
        [&issued].into_iter().chain(key.as_deref()).map(String::as_bytes).collect();
    let stem = name.replace(|c: char| !c.is_alphanumeric() && c != '-', "_");
    let paths = ["pem", "key"].map(|extension| out.join(format!("{stem}.{extension}")));
    write_secrets(out, &paths[..contents.len()], &contents)?;
    // Certificates may be issued from a read-only copy of the node's files.
    let warning = (pki::record(config, Some(&issued)).err())
        .map(|error| format!("it is not on record, so only its file can revoke it: {error}"));
    let ([cert, key], ca) =
        (paths.map(|path| path.display().to_string()), config.tls.ca.display().to_string());
    let key = request.is_none().then_some(key);
    output.print(
        &json!({ "name": name, "role": role.name(), "cert": cert, "key": key, "ca": ca, "warnings": warning.as_slice() }),
        || {
            let mut rows = vec![("cert", cert.clone())];
 rows.extend(key.clone().map(|key| ("key", key)));
 rows.push(("ca", ca.clone()));
            if role == Kind::Application {
                rows.push((
                    "next",
                    format!(
                        "to draw keys for it, add {name:?} to peer_applications on the other node"
                    ),
                ));
            }
            rows.extend(warning.clone().map(|warning| ("warning", warning)));
            table(&rows)
        },
    )
}
