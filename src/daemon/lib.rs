//! The daemon. From the bottom up, `net` accepts connections, `links` runs each link, `api` serves
//! devices and applications, `observe` shows the node's state to an operator, and `admin` makes and
//! checks its files.

mod admin;
mod api;
#[cfg(fuzzing)]
pub mod fuzzing;
mod links;
mod net;
mod notices;
mod observe;
mod spare_buffers;
pub mod stages;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use tokio::sync::watch;
use tokio::task::JoinSet;

pub use admin::reload::ConfigFile;
pub use admin::{folders, refill, setup, validate};
use api::Gateway;
use links::driver::{Driver, Switchboard};
use links::journal::Journal;
use links::monitor::Monitor;
use links::peer_state::PeerState;
use links::workers::Workers;
use links::{RunningLink, folder, peer, stores};
use net::listener::{self, Authoriser, Handshake, Listener};
use notices::Notices;
use qdistill_site::trust::{Interface, Trust};
use qdistill_site::{Config, Kind, NodeError};

use qdistill_core::protocol::Role;
use qdistill_link::Address;

/// The release that this daemon reports. Every crate takes it from the workspace's `Cargo.toml`.
const VERSION: &str = env!("CARGO_PKG_VERSION");
/// How long blocks in flight get to finish when the daemon is told to stop.
const DRAIN_TIME: Duration = Duration::from_secs(20);

/// A running daemon.
pub struct Node {
    pub addresses: Addresses,
    config: Config,
    notices: Arc<Notices>,
    stop: watch::Sender<bool>,
    tasks: JoinSet<()>,
    drivers: Vec<Driver>,
}

/// The addresses on which a node listens, with the ports that the system chose for any given as 0.
#[derive(Default)]
pub struct Addresses {
    pub grpc: String,
    pub metrics: Option<SocketAddr>,
    /// There is one address for each link on which this node is Alice.
    pub peers: Vec<SocketAddr>,
}

impl Node {
    /// Opens the stores and starts listening. Links open by themselves when their peers appear.
    pub async fn start(config: &Config) -> Result<Self, NodeError> {
        qdistill_core::selftest::run().map_err(NodeError::cannot("start"))?;
        // Every file is checked before any store takes in its pre-shared key.
        let trust = Arc::new(Trust::load(config)?);
        let entropy = config.open_entropy()?;
        stores::check_preshared_keys(config)?;
        let name = trust.name();
        let seal = stores::open_seal(config)?;
        config.check_own_name(&name)?;
        config.warnings(&name).iter().for_each(|warning| tracing::warn!("{warning}"));
        let mut node = Self {
            addresses: Addresses::default(),
            config: config.clone(),
            notices: Arc::new(Notices::new(trust, config.clone())),
            stop: watch::Sender::new(false),
            tasks: JoinSet::new(),
            drivers: Vec::new(),
        };
        let workers = Workers::start(qdistill_core::cores::count())
            .map_err(NodeError::cannot("start a thread"))?;
        let mut links = Vec::new();
        let switchboard = Arc::<Switchboard>::default();
        for link in &config.links {
            let all = config.clone();
            let own = link.clone();
            let entropy = entropy.clone();
            let name = name.clone();
            let seal = seal.clone();
            let open = Box::new(move |now| {
                stores::open_link(&all, &own, &name, &seal, entropy.clone(), now)
            });
            let address = Address { peer: link.peer_name.clone(), is_relayed: link.is_relayed() };
            let monitor = Arc::<Monitor>::default();
            let journal = Journal::new(config, link);
            let driver = Driver::start(
                link.name.clone(),
                address,
                open,
                journal,
                monitor.clone(),
                workers.clone(),
                switchboard.clone(),
            )?;

            links.push(RunningLink {
                config: link.clone(),
                handle: driver.handle(),
                monitor,
                peer_state: Arc::new(PeerState::new(config.clash_of(link).is_some())),
            });
            node.drivers.push(driver);
        }
        Driver::wait_for_stores(&mut node.drivers).await?;
        node.tasks.spawn(node.notices.clone().log(node.stop.subscribe()));
        node.tasks.spawn(spare_buffers::keep(node.stop.subscribe()));
        let mut unreachable = Vec::new();
        for (index, link) in links.iter().enumerate() {
            if let Some(watcher) = folder::Watcher::new(link, entropy.clone()) {
                node.tasks.spawn(watcher.run(node.stop.subscribe()));
            }
            unreachable.extend(node.connect_peer(index, link).await.err());
        }
        // A link that cannot reach its peer does not stop the node, unless no link can.
        if unreachable.len() == links.len() {
            return Err(unreachable.swap_remove(0));
        }
        let gateway =
            Gateway::new(links, node.notices.clone(), entropy, config.sizes_in_bytes.clone());
        node.serve_clients(Arc::new(gateway)).await?;
        Ok(node)
    }

    /// Reads the certificates, keys and revocation lists again, and logs the outcome.
    pub fn reload(&self, file: &mut ConfigFile) {
        file.reload(&self.notices);
    }

    /// Lets the blocks and requests under way finish, within bounds, and closes the stores.
    pub async fn stop(self) {
        self.notices.is_stopping.store(true, Ordering::Relaxed);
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

    /// Listens for the link's peer, or dials it. If that fails, the link's status says why, and a
    /// busy port is tried again.
    async fn connect_peer(&mut self, index: usize, link: &RunningLink) -> Result<(), NodeError> {
        let stopping = self.stop.subscribe();
        let peer = peer::Peer::new(index, link, self.notices.trust.clone(), stopping.clone());
        if let Some(clash) = self.config.clash_of(&link.config) {
            let error = NodeError::Config(clash.to_string());
            self.tasks.spawn(async move {
                // Only a restart mends a clash, so the attempt fails each time.
                let attempt = || std::future::ready(Err::<(), _>(&clash));
                peer.retry(&clash, attempt).await;
            });
            return Err(error);
        }
        if link.config.role == Role::Bob {
            self.tasks.spawn(peer.dial());
            return Ok(());
        }
        let checker = peer.clone();
        let authoriser: Authoriser = Arc::new(move |identity| checker.check(identity));
        let listener = self.listener(Interface::Peer(index), authoriser);
        let address = link.config.peer.clone();
        match listener::bind(&address, "the peer").await {
            Ok((socket, bound)) => {
                self.addresses.peers.push(bound);
                self.tasks.spawn(listener.serve(socket, peer.into_router(), stopping));
                Ok(())
            }
            Err(error) => {
                let fault = error.to_string();
                self.tasks.spawn(async move {
                    let bind = || listener::bind(&address, "the peer");
                    if let Some((socket, _)) = peer.retry(fault, bind).await {
                        listener.serve(socket, peer.into_router(), stopping).await;
                    }
                });
                Err(error)
            }
        }
    }

    fn listener(&self, interface: Interface, authoriser: Authoriser) -> Listener {
        let name = match interface {
            Interface::Grpc => "grpc".into(),
            Interface::Rest => "rest".into(),
            Interface::Peer(index) => format!("peer/{}", self.config.links[index].name),
        };
        self.listener_with(
            name,
            interface,
            listener::by_certificate(self.notices.trust.clone(), interface),
            authoriser,
        )
    }

    fn listener_with(
        &self,
        name: String,
        interface: Interface,
        handshake: Handshake,
        authoriser: Authoriser,
    ) -> Listener {
        let max_connections = if matches!(interface, Interface::Peer(_)) {
            peer::MAX_CONNECTIONS
        } else {
            self.config.max_connections as usize
        };
        Listener {
            interface,
            max_connections,
            handshake,
            stats: self.notices.add_listener(name),
            authoriser,
        }
    }

    async fn serve_clients(&mut self, gateway: Arc<Gateway>) -> Result<(), NodeError> {
        let trust = self.notices.trust.clone();
        let authoriser: Authoriser = Arc::new(move |identity| {
            Ok(trust.authorize(identity, &[Kind::Application, Kind::Device])?)
        });
        let listen = &self.config.listen;
        let stopping = self.stop.subscribe();
        if let Some(address) = &listen.rest {
            let (socket, _) = listener::bind(address, "ETSI GS QKD 014 and SKIP").await?;
            self.tasks.spawn(self.listener(Interface::Rest, authoriser.clone()).serve(
                socket,
                api::rest_router(&gateway),
                stopping.clone(),
            ));
        }
        #[cfg(feature = "psk")]
        if let Some(address) = &listen.skip_psk {
            let (socket, _) = listener::bind(address, "SKIP with pre-shared keys").await?;
            let listener = self.listener_with(
                "skip-psk".into(),
                Interface::Rest,
                listener::by_psk(self.notices.trust.clone())?,
                authoriser.clone(),
            );
            self.tasks.spawn(listener.serve(socket, api::skip_router(&gateway), stopping.clone()));
        }
        if let Some(address) = &listen.metrics {
            let (socket, address) = listener::bind(address, "metrics and the status page").await?;
            self.addresses.metrics = Some(address);
            self.tasks.spawn(observe::serve(socket, gateway.clone(), stopping.clone()));
        }
        // gRPC comes last, so that a client that gets an answer there finds the other listeners up.
        let (socket, address) = listener::bind(&listen.grpc, "gRPC").await?;
        self.addresses.grpc = address.to_string();
        self.tasks.spawn(self.listener(Interface::Grpc, authoriser).serve(
            socket,
            api::grpc_router(&gateway)?,
            stopping,
        ));
        Ok(())
    }
}
