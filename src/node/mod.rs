//! The daemon: configuration, TLS, a driver for each link, and the interfaces for devices and applications.

mod api;
pub(crate) mod client;
mod config;
mod custody;
mod driver;
mod error;
mod identity;
mod listener;
mod peer;
pub(crate) mod pki;
pub(crate) mod setup;
mod tls;
mod watch;

use std::net::SocketAddr;
use std::sync::Arc;

use tokio::task::JoinSet;

pub(crate) use config::{Config, LinkConfig};
use custody::{Custody, Route};
use driver::Driver;
pub(crate) use error::NodeError;
pub(crate) use identity::{Identity, Kind};
use listener::{Listener, Protocol};

use crate::entropy::{self, Entropy};
use crate::link::Link;

/// A running daemon.
pub(crate) struct Node {
    /// Where it listens, with the ports that the system chose for any given as 0.
    pub(crate) grpc: SocketAddr,
    /// For each link on which it is Alice.
    pub(crate) peers: Vec<SocketAddr>,
    stop: tokio::sync::watch::Sender<bool>,
    tasks: JoinSet<()>,
    drivers: Vec<Driver>,
}

impl Node {
    /// Opens the stores and starts listening. Links open by themselves when their peers appear.
    pub(crate) async fn start(config: &Config) -> Result<Self, NodeError> {
        let credentials = tls::Credentials::load(&config.tls.cert, &config.tls.key)?;
        let registry = Arc::new(identity::Registry::new(&config.tls));
        let entropy: Arc<dyn Entropy> = match &config.entropy {
            Some(path) => Arc::new(entropy::Device::open(path).map_err(NodeError::in_file(path))?),
            None => Arc::new(entropy::System),
        };
        let clients =
            |protocol| credentials.server(&config.tls.ca, config.tls.crl.as_deref(), protocol);
        let (grpc_tls, rest_tls) = (clients(Protocol::Grpc)?, clients(Protocol::Rest)?);
        // Every file is checked before any store takes in its pre-shared key.
        let ends = config.links.iter().map(|link| peer::End::new(link, &credentials));
        let ends = ends.collect::<Result<Vec<_>, _>>()?;
        let (stop, stopping) = tokio::sync::watch::channel(false);
        let (mut tasks, mut drivers, mut peers) = (JoinSet::new(), Vec::new(), Vec::new());

        for link in &config.links {
            let core = Link::new(link.policy()?, setup::open_store(config, link)?, entropy.clone());
            drivers.push(Driver::start(
                link.name.clone(),
                core.map_err(NodeError::in_store(config, link))?,
            )?);
        }
        for ((link, driver), end) in config.links.iter().zip(&drivers).zip(ends) {
            if let Some(watcher) = watch::Watcher::new(link, driver.handle())? {
                tasks.spawn(watcher.run(stopping.clone()));
            }
            let peer = peer::Peer::new(link, driver.handle(), registry.clone(), stopping.clone());
            match end {
                peer::End::Listening(tls) => {
                    let listener =
                        Listener::bind(&link.peer, tls, Protocol::Peer, peer::MAX_CONNECTIONS)
                            .await?;
                    peers.push(listener.address());
                    tasks.spawn(listener.serve(peer.into_router(), stopping.clone()));
                }
                peer::End::Dialling(tls) => drop(tasks.spawn(peer.dial(tls))),
            }
        }

        let route = |(config, driver): (_, &Driver)| Route { config, link: driver.handle() };
        let routes = config.links.iter().cloned().zip(&drivers).map(route).collect();
        let custody = Arc::new(Custody::new(credentials.name().into(), routes, registry, entropy));
        let limit = config.max_connections;
        let listener = Listener::bind(&config.listen.grpc, grpc_tls, Protocol::Grpc, limit).await?;
        let grpc = listener.address();
        tasks.spawn(listener.serve(api::grpc_router(&custody).await?, stopping.clone()));
        if let Some(address) = &config.listen.rest {
            let listener = Listener::bind(address, rest_tls, Protocol::Rest, limit).await?;
            tasks.spawn(listener.serve(api::rest_router(&custody), stopping));
        }
        Ok(Self { grpc, peers, stop, tasks, drivers })
    }

    /// Lets requests under way finish, briefly, and closes the stores.
    pub(crate) async fn stop(self) {
        self.stop.send_replace(true);
        self.tasks.join_all().await;
        for driver in self.drivers {
            driver.stop().await;
        }
    }
}
