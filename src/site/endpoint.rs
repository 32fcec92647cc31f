//! How a client reaches a node.

use std::io;
use std::path::PathBuf;
use std::time::Duration;

use tonic::transport::Channel;

use crate::dial;
use crate::trust::tls;
use crate::{Config, Identity, Kind, NodeError};

/// A node's gRPC interface, and the credentials of one of its clients.
#[derive(Debug, Clone)]
pub struct Endpoint {
    #[doc(hidden)]
    pub address: String,
    node: String,
    cert: PathBuf,
    key: PathBuf,
    ca: PathBuf,
}

impl Endpoint {
    /// Describes a node and a client. `address` is a host and a port, and `node` is a name in the
    /// node's certificate, for which `ca` vouches. `cert` and `key` are the client's own. All three
    /// are PEM files, as `qdistill cert issue` writes them.
    pub fn new(
        address: &str,
        node: &str,
        ca: impl Into<PathBuf>,
        cert: impl Into<PathBuf>,
        key: impl Into<PathBuf>,
    ) -> Self {
        Self {
            address: address.into(),
            node: node.into(),
            cert: cert.into(),
            key: key.into(),
            ca: ca.into(),
        }
    }

    /// The node that `config` describes, as its configured application or device.
    #[doc(hidden)]
    pub fn of(config: &Config, kind: Kind) -> Result<Self, NodeError> {
        let pair =
            if kind == Kind::Device { &config.client.device } else { &config.client.application };
        let pair = pair.as_ref().ok_or_else(|| {
            NodeError::Config(format!("the configuration has no client.{} to act as", kind.name()))
        })?;
        let address = match config.listen.grpc.rsplit_once(':') {
            Some(("0.0.0.0", port)) => format!("127.0.0.1:{port}"),
            Some(("[::]", port)) => format!("[::1]:{port}"),
            _ => config.listen.grpc.clone(),
        };
        Ok(Self::new(
            &address,
            &Identity::read(&config.tls.cert)?.name,
            &config.tls.ca,
            &pair.cert,
            &pair.key,
        ))
    }

    /// Connects to the node. The outer error is a fault of the client's files, and the inner one is
    /// the network's.
    #[doc(hidden)]
    pub async fn dial(&self) -> Result<io::Result<Channel>, NodeError> {
        let tls = tls::for_command(&self.cert, &self.key, &self.ca)?;
        Ok(dial::keep_connected(tls, &self.address, &self.node, Duration::from_secs(5)).await)
    }
}
