//! `qdistill cert`: certificates for more applications and devices, and revoking them.

use std::path::{Path, PathBuf};

use serde_json::json;

use super::daemon::ConfigArg;
use super::output::{create_folder, refuse_existing, table};
use super::{Failure, Output};
use crate::node::pki::{self, Authority};
use crate::node::{Config, Kind};
use crate::sys;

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
        #[arg(long, value_name = "ID")]
        name: String,
        /// For a node: a name or address at which it is reached; repeat it for several
        #[arg(long = "host", value_name = "H")]
        hosts: Vec<String>,
        /// The folder for ID.pem and ID.key
        #[arg(long, value_name = "DIR")]
        out: PathBuf,
    },
    /// Shut a certificate out of this node at once, open connections included
    Revoke {
        #[command(flatten)]
        config: ConfigArg,
        /// The certificate, in PEM
        cert: PathBuf,
    },
}

pub(super) fn run(command: &Command, output: Output) -> Result<(), Failure> {
    match command {
        Command::Issue { config, role, name, hosts, out } => {
            issue(&config.load()?, *role, name, hosts, out, output)
        }
        Command::Revoke { config, cert } => {
            let identity = pki::revoke(&config.load()?, cert)?;
            let document = json!({ "name": identity.name, "fingerprint": identity.fingerprint });
            output.print(&document, || {
                format!("This certificate of {:?} is revoked.\n", identity.name)
            })
        }
    }
}

fn issue(
    config: &Config,
    role: Kind,
    name: &str,
    hosts: &[String],
    out: &Path,
    output: Output,
) -> Result<(), Failure> {
    // Other daemons and the commands know a node by its name, whatever its address.
    let own_name = (role == Kind::Node).then_some(name);
    let hosts: Vec<&str> = hosts.iter().map(String::as_str).chain(own_name).collect();
    let issued = Authority::load(config)?.issue(role, name, &hosts)?;
    let stem = name.replace(|c: char| !c.is_alphanumeric() && c != '-', "_");
    let paths = ["pem", "key"].map(|extension| out.join(format!("{stem}.{extension}")));
    refuse_existing(&paths)?;
    create_folder(out)?;
    for (path, text) in paths.iter().zip([&issued.cert, &*issued.key]) {
        sys::write_new(path, text.as_bytes())
            .map_err(|error| Failure::cannot_write(path, error))?;
    }
    let ([cert, key], ca) =
        (paths.map(|path| path.display().to_string()), config.tls.ca.display().to_string());
    output.print(
        &json!({ "name": name, "role": role.name(), "cert": cert, "key": key, "ca": ca }),
        || {
            let mut rows = vec![("cert", cert.clone()), ("key", key.clone()), ("ca", ca.clone())];
            if role == Kind::Application {
                rows.push((
                    "next",
                    format!(
                        "to draw keys for it, add {name:?} to peer_applications on the other node"
                    ),
                ));
            }
            table(&rows)
        },
    )
}
