//! The daemon. From the bottom up, it has the `net`work's listeners, the running `links`, the `api` for
//! devices and applications, what an operator can `observe`, and `admin`istration.

mod admin;
mod api;
#[cfg(fuzzing)]
pub mod fuzzing;
mod links;
mod net;
mod notices;
mod observe;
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
use links::contact::Contact;
use links::driver::{Driver, Switchboard};
use links::journal::Journal;
use links::monitor::Monitor;
use links::workers::Workers;
use links::{Route, folder, peer, stores};
use net::listener::{self, Door, Handshake, Judge};
use notices::Notices;
use qdistill_site::trust::{Gate, Trust};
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

/// Where a node listens, with the ports that the system chose for any given as 0.
#[derive(Default)]
pub struct Addresses {
    pub grpc: String,
    pub metrics: Option<SocketAddr>,
    /// For each link on which it is Alice.
    pub peers: Vec<SocketAddr>,
}

impl Node {
    /// Opens the stores and starts listening. Links open by themselves when their peers appear.
    pub async fn start(config: &Config) -> Result<Self, NodeError> {
        qdistill_core::selftest::run().map_err(NodeError::cannot("start"))?;
        // Every file is checked before any store takes in its pre-shared key.
        let trust = Arc::new(Trust::load(config)?);
        let entropy = config.open_entropy()?;
        stores::check_pools(config)?;
        let name = trust.name();
        let seal = stores::open_seal(config)?;
        config.check_own_name(&name).map_err(NodeError::Config)?;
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
        let mut routes = Vec::new();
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
            let preparation = Arc::new(link.preparation().map_err(NodeError::Config)?);
            routes.push(Route {
                config: link.clone(),
                preparation,
                link: driver.handle(),
                monitor,
                contact: Arc::new(Contact::new(config.clash_of(link).is_some())),
            });
            node.drivers.push(driver);
        }
        Driver::wait_for_stores(&mut node.drivers).await?;
        node.tasks.spawn(node.notices.clone().log(node.stop.subscribe()));
        let mut unheard = Vec::new();
        for (place, route) in routes.iter().enumerate() {
            if let Some(watcher) = folder::Watcher::new(route, entropy.clone())? {
                node.tasks.spawn(watcher.run(node.stop.subscribe()));
            }
            unheard.extend(node.meet_peer(place, route).await.err());
        }
        // One link's fault is its own, unless it leaves the node nothing to do.
        if unheard.len() == routes.len() {
            return Err(unheard.swap_remove(0));
        }
        let gateway =
            Gateway::new(routes, node.notices.clone(), entropy, config.sizes_in_bytes.clone());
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

    /// Listens for the peer or dials it. If that fails, the link shows why, and a busy port is tried again.
    async fn meet_peer(&mut self, place: usize, route: &Route) -> Result<(), NodeError> {
        let stopping = self.stop.subscribe();
        let peer = peer::Peer::new(place, route, self.notices.trust.clone(), stopping.clone());
        if let Some(clash) = self.config.clash_of(&route.config) {
            let error = NodeError::Config(clash.clone());
            self.tasks.spawn(async move {
                let never = || std::future::ready(Err::<(), _>(clash.clone()));
                peer.insist(clash.clone(), never).await;
            });
            return Err(error);
        }
        if route.config.role == Role::Bob {
            self.tasks.spawn(peer.dial());
            return Ok(());
        }
        let judge = peer.clone();
        let door = self.door(Gate::Peer(place), Arc::new(move |identity| judge.check(identity)));
        let address = route.config.peer.clone();
        match listener::bind(&address, "the peer").await {
            Ok((socket, bound)) => {
                self.addresses.peers.push(bound);
                self.tasks.spawn(door.serve(socket, peer.into_router(), stopping));
                Ok(())
            }
            Err(error) => {
                let fault = error.to_string();
                self.tasks.spawn(async move {
                    let bind = || async {
                        listener::bind(&address, "the peer")
                            .await
                            .map_err(|error| error.to_string())
                    };
                    if let Some((socket, _)) = peer.insist(fault, bind).await {
                        door.serve(socket, peer.into_router(), stopping).await;
                    }
                });
                Err(error)
            }
        }
    }

    fn door(&self, gate: Gate, judge: Judge) -> Door {
        let name = match gate {
            Gate::Grpc => "grpc".into(),
            Gate::Rest => "rest".into(),
            Gate::Peer(place) => format!("peer/{}", self.config.links[place].name),
        };
        self.door_with(
            name,
            gate,
            listener::by_certificate(self.notices.trust.clone(), gate),
            judge,
        )
    }

    fn door_with(&self, name: String, gate: Gate, handshake: Handshake, judge: Judge) -> Door {
        let seats = if matches!(gate, Gate::Peer(_)) {
            peer::MAX_CONNECTIONS
        } else {
            self.config.max_connections as usize
        };
        Door { gate, seats, handshake, tally: self.notices.add_listener(name), judge }
    }

    async fn serve_clients(&mut self, gateway: Arc<Gateway>) -> Result<(), NodeError> {
        let trust = self.notices.trust.clone();
        let judge: Judge = Arc::new(move |identity| {
            let verdict = trust.authorize(identity, &[Kind::Application, Kind::Device]);
            verdict.map_err(|denied| denied.to_string())
        });
        let listen = &self.config.listen;
        let stopping = self.stop.subscribe();
        if let Some(address) = &listen.rest {
            let (socket, _) = listener::bind(address, "ETSI GS QKD 014 and SKIP").await?;
            self.tasks.spawn(self.door(Gate::Rest, judge.clone()).serve(
                socket,
                api::rest_router(&gateway),
                stopping.clone(),
            ));
        }
        #[cfg(feature = "psk")]
        if let Some(address) = &listen.skip_psk {
            let (socket, _) = listener::bind(address, "SKIP with pre-shared keys").await?;
            let door = self.door_with(
                "skip-psk".into(),
                Gate::Rest,
                listener::by_psk(self.notices.trust.clone())?,
                judge.clone(),
            );
            self.tasks.spawn(door.serve(socket, api::skip_router(&gateway), stopping.clone()));
        }
        if let Some(address) = &listen.metrics {
            let (socket, address) = listener::bind(address, "metrics and the status page").await?;
            self.addresses.metrics = Some(address);
            self.tasks.spawn(observe::serve(socket, gateway.clone(), stopping.clone()));
        }
        // Last, so that whoever gets an answer here finds the other listeners up.
        let (socket, address) = listener::bind(&listen.grpc, "gRPC").await?;
        self.addresses.grpc = address.to_string();
        self.tasks.spawn(self.door(Gate::Grpc, judge).serve(
            socket,
            api::grpc_router(&gateway)?,
            stopping,
        ));
        Ok(())
    }
}
