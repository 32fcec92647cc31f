//! The daemon: configuration, TLS, a driver for each link, and the interfaces for devices and applications.

mod api;
pub(crate) mod client;
mod config;
mod custody;
mod driver;
mod error;
mod folder;
#[cfg(fuzzing)]
pub(crate) mod fuzzing;
mod identity;
mod listener;
mod observe;
mod peer;
pub(crate) mod pki;
pub(crate) mod setup;
mod tls;
pub(crate) mod validate;
mod workers;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::task::JoinSet;

pub(crate) use config::{Config, LinkConfig};
use custody::{Custody, Route};
use driver::Driver;
pub(crate) use error::NodeError;
use identity::Registry;
pub(crate) use identity::{Identity, Kind};
use listener::{Door, Protocol};
use observe::{Journal, Monitor};
use workers::Workers;

use crate::link::Link;
use crate::protocol::Role;

/// How long blocks in flight get to finish when the daemon is told to stop.
const DRAIN_TIME: Duration = Duration::from_secs(20);

/// A running daemon.
pub(crate) struct Node {
    pub(crate) addresses: Addresses,
    config: Config,
    tls: watch::Sender<tls::Bundle>,
    stop: watch::Sender<bool>,
    tasks: JoinSet<()>,
    drivers: Vec<Driver>,
}

/// Where a node listens, with the ports that the system chose for any given as 0.
#[derive(Default)]
pub(crate) struct Addresses {
    pub(crate) grpc: String,
    pub(crate) metrics: Option<SocketAddr>,
    /// For each link on which it is Alice.
    pub(crate) peers: Vec<SocketAddr>,
}

impl Node {
    /// Opens the stores and starts listening. Links open by themselves when their peers appear.
    pub(crate) async fn start(config: &Config) -> Result<Self, NodeError> {
        crate::selftest::run().map_err(NodeError::cannot("start"))?;
        // Every file is checked before any store takes in its pre-shared key.
        let (tls, entropy) = (tls::Bundle::load(config)?, config.open_entropy()?);
        let name = tls.name.clone();
        let mut node = Self {
            addresses: Addresses::default(),
            config: config.clone(),
            tls: watch::Sender::new(tls),
            stop: watch::Sender::new(false),
            tasks: JoinSet::new(),
            drivers: Vec::new(),
        };
        let workers =
            Workers::start(crate::sys::cores()).map_err(NodeError::cannot("start a thread"))?;
        let mut routes = Vec::new();
        for link in &config.links {
            let core = Link::new(link.policy()?, setup::open_store(config, link)?, entropy.clone());
            let core = core.map_err(NodeError::in_store(config, link))?;
            let (monitor, journal) = (Arc::<Monitor>::default(), Journal::new(config, link));
            let driver =
                Driver::start(link.name.clone(), core, journal, monitor.clone(), workers.clone())?;
            routes.push(Route { config: link.clone(), link: driver.handle(), monitor });
            node.drivers.push(driver);
        }
        let registry = Arc::new(Registry::new(&config.tls));
        for (place, route) in routes.iter().enumerate() {
            if let Some(watcher) = folder::Watcher::new(&route.config, route.link.clone())? {
                node.tasks.spawn(watcher.run(node.stop.subscribe()));
            }
            node.meet_peer(place, route, &registry).await?;
        }
        node.serve_clients(
            Arc::new(Custody::new(name, routes, registry.clone(), entropy)),
            registry,
        )
        .await?;
        Ok(node)
    }

    /// Reads the certificates, keys and revocation lists again, for new connections. On an error the old ones stay.
    pub(crate) fn reload(&self) -> Result<(), NodeError> {
        let (fresh, name) = (tls::Bundle::load(&self.config)?, self.tls.borrow().name.clone());
        if fresh.name != name {
            let fault = format!(
                "it names {:?}, but the peers know this node as {name:?}: a new name needs a restart",
                fresh.name
            );
            return Err(NodeError::in_file(&self.config.tls.cert)(fault));
        }
        self.tls.send_replace(fresh);
        Ok(())
    }

    /// Lets the blocks and requests under way finish, within bounds, and closes the stores.
    pub(crate) async fn stop(self) {
        let drains: JoinSet<()> =
            self.drivers.iter().map(|driver| driver.handle().drain()).collect();
        if tokio::time::timeout(DRAIN_TIME, drains.join_all()).await.is_err() {
            tracing::warn!("blocks in flight did not finish in time, and are lost");
        }
        self.stop.send_replace(true);
        self.tasks.join_all().await;
        for driver in self.drivers {
            driver.stop().await;
        }
    }

    async fn meet_peer(
        &mut self,
        place: usize,
        route: &Route,
        registry: &Arc<Registry>,
    ) -> Result<(), NodeError> {
        let (tls, stopping) = (self.tls.subscribe(), self.stop.subscribe());
        let peer =
            peer::Peer::new(&route.config, route.link.clone(), registry.clone(), stopping.clone());
        if route.config.role == Role::Bob {
            self.tasks.spawn(peer.dial(move || tls.borrow().links[place].dialling.clone()));
            return Ok(());
        }
        let (socket, address) = listener::bind(&route.config.peer, "the peer").await?;
        self.addresses.peers.push(address);
        let judge = peer.clone();
        let door = Door {
            protocol: Protocol::Peer,
            seats: peer::MAX_CONNECTIONS,
            tls: Box::new(move || tls.borrow().links[place].listening.clone()),
            is_welcome: Arc::new(move |identity| judge.check(identity).is_ok()),
        };
        self.tasks.spawn(door.serve(socket, peer.into_router(), stopping));
        Ok(())
    }

    async fn serve_clients(
        &mut self,
        custody: Arc<Custody>,
        registry: Arc<Registry>,
    ) -> Result<(), NodeError> {
        let door = |protocol| {
            let (tls, registry) = (self.tls.subscribe(), registry.clone());
            Door {
                protocol,
                seats: self.config.max_connections as usize,
                tls: Box::new(move || match protocol {
                    Protocol::Rest => tls.borrow().rest.clone(),
                    _ => tls.borrow().grpc.clone(),
                }),
                is_welcome: Arc::new(move |identity| {
                    registry.authorize(identity, &[Kind::Application, Kind::Device]).is_ok()
                }),
            }
        };
        let (listen, stopping) = (&self.config.listen, self.stop.subscribe());
        if let Some(address) = &listen.rest {
            let (socket, _) = listener::bind(address, "ETSI GS QKD 014 and SKIP").await?;
            self.tasks.spawn(door(Protocol::Rest).serve(
                socket,
                api::rest_router(&custody),
                stopping.clone(),
            ));
        }
        if let Some(address) = &listen.metrics {
            let (socket, address) = listener::bind(address, "metrics and the status page").await?;
            self.addresses.metrics = Some(address);
            self.tasks.spawn(observe::serve(
                socket,
                custody.clone(),
                self.tls.subscribe(),
                stopping.clone(),
            ));
        }
        // Last, so that whoever gets an answer here finds the other listeners up.
        let (socket, address) = listener::bind(&listen.grpc, "gRPC").await?;
        self.addresses.grpc = address.to_string();
        self.tasks.spawn(door(Protocol::Grpc).serve(
            socket,
            api::grpc_router(&custody).await?,
            stopping,
        ));
        Ok(())
    }
}
