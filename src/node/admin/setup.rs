//! Making a pair of nodes' files.

use std::net::Ipv6Addr;
use std::path::{Path, PathBuf};

use crate::bits::WipedBytes;
use crate::entropy::System;
use crate::node::trust::pki::Authority;
use crate::node::{Kind, NodeError};
use crate::protocol::Role;
use crate::store::Preshared;
use crate::sys;

/// All ports of a pair lie within this many of the base port.
pub(crate) const PORT_SPAN: u16 = 20;

/// One side of a new pair, as `init --json` prints it.
#[derive(serde::Serialize)]
pub(crate) struct Site {
    pub(crate) config: PathBuf,
    ca: PathBuf,
    cert: PathBuf,
    key: PathBuf,
    pub(crate) sae_id: &'static str,
    pub(crate) peer: String,
    pub(crate) grpc: String,
    pub(crate) rest: String,
    metrics: String,
}

/// Writes `folder/alice` and `folder/bob`. With base port 0 the system picks the ports at each start.
pub(crate) fn init(
    folder: &Path,
    hosts: [&str; 2],
    base_port: u16,
    pads: u32,
) -> Result<[Site; 2], NodeError> {
    let folder = std::path::absolute(folder).map_err(NodeError::in_file(folder))?;
    let homes = Role::BOTH.map(|role| folder.join(role.name()));
    if let Some(taken) = homes.iter().find(|home| home.symlink_metadata().is_ok()) {
        return Err(NodeError::Config(format!(
            "{} already exists, and is left as it is",
            taken.display()
        )));
    }
    let hosts = hosts.map(|host| host.trim_start_matches('[').trim_end_matches(']'));
    let authorities = [
        Authority::generate(&node_name(Role::Alice))?,
        Authority::generate(&node_name(Role::Bob))?,
    ];
    let preshared = Preshared::generate(pads, &System).map_err(NodeError::cannot("draw a key"))?;
    let address = |host: &str, offset: u16| {
        let port = if base_port == 0 { 0 } else { base_port + offset };
        if host.parse::<Ipv6Addr>().is_ok() {
            format!("[{host}]:{port}")
        } else {
            format!("{host}:{port}")
        }
    };

    let sites = Role::BOTH.map(|role| {
        let (home, host, first) =
            (&homes[role.index()], hosts[role.index()], role as u16 * PORT_SPAN / 2);
        Site {
            config: home.join("qdistill.toml"),
            ca: home.join("ca.pem"),
            cert: home.join("application.pem"),
            key: home.join("application.key"),
            sae_id: role.name(),
            peer: address(hosts[0], 0),
            grpc: address(host, first + 1),
            rest: address(host, first + 2),
            metrics: address("127.0.0.1", first + 3),
        }
    });
    // Everything that can be refused is made before anything is written.
    let mut files = Vec::new();
    for (role, site) in Role::BOTH.into_iter().zip(&sites) {
        let (own, name) = (&authorities[role.index()], node_name(role));
        let node = own.issue(
            Kind::Node,
            &name,
            &[&name, hosts[role.index()], "localhost", "127.0.0.1", "::1"],
        )?;
        let application = own.issue(Kind::Application, role.name(), &[])?;
        let device = own.issue(Kind::Device, &format!("{}-device", role.name()), &[])?;
        let mut add = |name: &str, bytes: &[u8]| {
            files.push((homes[role.index()].join(name), WipedBytes::from(bytes.to_vec())));
        };
        for (stem, issued) in [
            ("ca", own.files()),
            ("node", &node),
            ("application", &application),
            ("device", &device),
        ] {
            add(&format!("{stem}.pem"), issued.cert.as_bytes());
            add(&format!("{stem}.key"), issued.key.as_bytes());
        }
        add("peer-ca.pem", authorities[role.peer().index()].files().cert.as_bytes());
        add("auth.key", preshared.expose_file());
        add("qdistill.toml", configuration(role, site).as_bytes());
    }
    for home in &homes {
        sys::create_private_dir(home).map_err(NodeError::in_file(home))?;
    }
    for (path, bytes) in files {
        sys::write_new(&path, &bytes)
            .map_err(NodeError::cannot(format!("write {}", path.display())))?;
    }
    Ok(sites)
}

fn node_name(role: Role) -> String {
    format!("{}-node", role.name())
}

fn configuration(role: Role, site: &Site) -> String {
    let values = [
        ("{name}", node_name(role)),
        ("{role}", role.name().into()),
        ("{peer}", site.peer.clone()),
        ("{grpc}", site.grpc.clone()),
        ("{rest}", site.rest.clone()),
        ("{metrics}", site.metrics.clone()),
        ("{peer_name}", node_name(role.peer())),
        ("{peer_application}", role.peer().name().into()),
    ];
    values.iter().fold(include_str!("template.toml").into(), |text: String, (slot, value)| {
        text.replace(slot, value)
    })
}
