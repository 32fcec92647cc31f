//! `qdistill cert`: certificates for more applications and devices, and listing and revoking them.

use std::path::{Path, PathBuf};

use serde_json::json;
use time::OffsetDateTime;
use time::format_description::well_known::Rfc3339;

use super::auth::write_secrets;
use super::daemon::ConfigArg;
use super::output::table;
use super::{Failure, Output};
use qdistill_site::pki::{self, Authority, Request};
use qdistill_site::{Certificate, Config, Kind, date};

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
        /// The holder's own request, in PEM, base64 or DER. No key is made, and its common name is the default ID
        #[arg(long, value_name = "FILE")]
        csr: Option<PathBuf>,
        /// For a node: a name or address at which it is reached; repeat it for several
        #[arg(long = "host", value_name = "H")]
        hosts: Vec<String>,
        /// The folder for ID.pem and ID.key
        #[arg(long, value_name = "DIR")]
        out: PathBuf,
    },
    /// List the certificates that this node has issued or uses, and all that it has revoked
    List {
        #[command(flatten)]
        config: ConfigArg,
    },
    /// Shut a certificate or a site out of this node at once, open connections included
    Revoke {
        #[command(flatten)]
        config: ConfigArg,
        /// The certificate, in PEM. An authority's takes all below it along
        #[arg(required_unless_present_any = ["name", "site"], conflicts_with_all = ["name", "site"])]
        cert: Option<PathBuf>,
        /// Instead of a file: every certificate that `cert list` shows for this ID, or else the site of this name
        #[arg(long, value_name = "ID")]
        name: Option<String>,
        /// Instead of a file: the peer with this name, whatever certificate it has now or later
        #[arg(long, value_name = "NAME", conflicts_with = "name")]
        site: Option<String>,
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
        Command::Revoke { config, cert, name, site } => {
            let config = config.load()?;
            let target = match (cert, name) {
                (Some(file), _) => Target::in_file(file)?,
                (None, Some(name)) => Target::named(&config, name)?,
                (None, None) => Target::site(&config, site.as_deref().unwrap_or_default())?,
            };
            revoke(&config, &target, output)
        }
    }
}

/// What is to be revoked: at least one certificate, a whole site, or both.
struct Target {
    name: String,
    certificates: Vec<Certificate>,
    is_site: bool,
}

impl Target {
    fn in_file(file: &Path) -> Result<Self, Failure> {
        let certificate = pki::in_file(file)?;
        Ok(Self {
            name: certificate.label.clone(),
            certificates: vec![certificate],
            is_site: false,
        })
    }

    /// Finds what `--name` means. It is the peer of that name, unless one of this node's
    /// applications or devices has the name.
    fn named(config: &Config, name: &str) -> Result<Self, Failure> {
        let certificates = pki::named(config, name)?;
        let are_nodes = certificates.iter().all(|one| one.kind == Some(Kind::Node));
        let is_site = are_nodes && is_peer(config, name);
        if certificates.is_empty() && !is_site {
            return Err(Failure::Usage(format!(
                "this node has no record of a certificate for {name:?}, and no peer of that name: see `qdistill cert list`, or give the certificate's file"
            )));
        }
        Ok(Self { name: name.into(), certificates, is_site })
    }

    fn site(config: &Config, name: &str) -> Result<Self, Failure> {
        if !is_peer(config, name) {
            return Err(Failure::Usage(format!(
                "no link has the peer_name {name:?}. To avoid a relay further off, take it out of the routes"
            )));
        }
        Ok(Self { name: name.into(), certificates: Vec::new(), is_site: true })
    }
}

fn is_peer(config: &Config, name: &str) -> bool {
    config.links.iter().any(|link| link.peer_name == name)
}

fn list(config: &Config, output: Output) -> Result<(), Failure> {
    let entries = pki::list(config)?;
    let row = |pki::Entry { certificate, status }: &pki::Entry| {
        let Certificate { label, kind, expires, fingerprint, .. } = certificate;
        let time = OffsetDateTime::from_unix_timestamp(*expires).ok();
        json!({
            "name": label,
            "role": kind.map(Kind::name),
            "status": status.name(),
            "expires": time.and_then(|time| time.format(&Rfc3339).ok()),
            "fingerprint": fingerprint,
        })
    };
    let revoked = pki::revoked(config)?;
    let of_list = |(fingerprint, name)| json!({ "name": name, "fingerprint": fingerprint });
    let document = json!({
        "certificates": entries.iter().map(row).collect::<Vec<_>>(),
        "revoked": revoked.certificates.iter().map(of_list).collect::<Vec<_>>(),
        "revoked_sites": revoked.sites,
    });
    output.print(&document, || {
        let line = |role: &str, status: &str, expires: &str, fingerprint: &str| {
            format!("{role:11}  {status:9}  {expires:20}  {fingerprint:.16}")
        };
        let mut rows = vec![("name", line("role", "status", "expires", "fingerprint"))];
        rows.extend(entries.iter().map(|pki::Entry { certificate: one, status }| {
            let role = one.kind.map_or("none", Kind::name);
            (one.label.as_str(), line(role, status.name(), &date(one.expires), &one.fingerprint))
        }));
        for (fingerprint, name) in &revoked.certificates {
            if entries.iter().all(|entry| entry.certificate.fingerprint != *fingerprint) {
                rows.push((name, line("unknown", "revoked", "unknown", fingerprint)));
            }
        }
        rows.extend(
            revoked.sites.iter().map(|name| (&name[..], line("site", "revoked", "never", "any"))),
        );
        table(&rows)
    })
}

fn revoke(config: &Config, target: &Target, output: Output) -> Result<(), Failure> {
    let Target { name, certificates, is_site } = target;
    let fault = pki::revoke(config, certificates, is_site.then_some(name))?;
    let mut warnings = Vec::from_iter(fault.map(|fault| fault.to_string()));
    if !is_site && is_peer(config, name) {
        warnings.push(format!(
            "the peer {name:?} is still let in with any other certificate of its authority. To shut it out, run `qdistill cert revoke --site {name}`"
        ));
    }
    let all: Vec<_> = certificates.iter().map(|one| &one.fingerprint).collect();
    let document = json!({
        "name": name,
        "fingerprint": all.first(),
        "fingerprints": all,
        "site": is_site,
        "warnings": warnings,
    });
    output.print(&document, || {
        let done = match &certificates[..] {
            _ if *is_site => {
                format!("The site {name:?} is revoked, whatever certificate it has.\n")
            }
            [one] if one.is_authority => {
                format!("The authority {name:?} is revoked, with all below it.\n")
            }
            [_] => format!("This certificate of {name:?} is revoked.\n"),
            several => format!("{} certificates of {name:?} are revoked.\n", several.len()),
        };
        warnings.iter().fold(done, |text, warning| format!("{text}warning: {warning}\n"))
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
    let [cert, key] = paths.map(|path| path.display().to_string());
    let ca = config.tls.ca.display().to_string();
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
