//! The one way from every interface to the links: who may ask, and which link answers.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use uuid::Uuid;

use crate::links::Route;
use crate::net::listener::Caller;
use crate::notices::Notices;
use qdistill_core::entropy::Entropy;
use qdistill_core::proto::LinkStatus;
use qdistill_link::AddProblem;
use qdistill_link::{Cause, Key, Order, Refusal, Request, check_application_id, limits};
use qdistill_site::config::find_link;
use qdistill_site::trust::Denied;
use qdistill_site::{Kind, brief};

pub(crate) struct Gateway {
    /// This node's common name.
    pub(crate) name: String,
    pub(crate) entropy: Arc<dyn Entropy>,
    routes: Vec<Route>,
    pub(crate) node: Arc<Notices>,
    sizes_in_bytes: Vec<String>,
}

/// Proof that the caller may take keys, under this ID.
#[derive(Clone)]
pub(crate) struct Application(String);

/// Who must have drawn the keys of a fetch.
#[derive(Clone, Copy)]
pub(crate) enum Master<'a> {
    /// The link's default application if `None`.
    Application(Option<&'a str>),
    /// Any application of the peer node with this name.
    Node(&'a str),
}

/// Why a caller is not let in.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Barred {
    #[error(transparent)]
    Denied(#[from] Denied),
    #[error("this node has too many connections: close one, or try again later")]
    Crowded,
}

/// A request for new keys, as any interface words it.
#[derive(Clone, Default)]
pub(crate) struct Wanted {
    /// The first link's default application if `None`.
    pub(crate) peer: Option<String>,
    pub(crate) additional: Vec<String>,
    /// In place of `peer`, any application of its node may fetch the keys, if it comes first.
    pub(crate) for_node: bool,
    pub(crate) number: Option<u64>,
    pub(crate) size_bits: Option<u64>,
    pub(crate) wait_ms: u64,
}

impl Gateway {
    /// `routes` is not empty.
    pub(crate) fn new(
        routes: Vec<Route>,
        node: Arc<Notices>,
        entropy: Arc<dyn Entropy>,
        sizes_in_bytes: Vec<String>,
    ) -> Self {
        Self { name: node.trust.name(), entropy, routes, node, sizes_in_bytes }
    }

    /// The bits in the unit in which the caller gives and reads sizes over REST.
    pub(crate) fn size_unit(&self, caller: &Application) -> u64 {
        if self.sizes_in_bytes.contains(&caller.0) { 8 } else { 1 }
    }

    /// What the operator should know about the node as a whole. It begins with any [`Self::fault`].
    pub(crate) fn notices(&self) -> Vec<String> {
        self.node.all()
    }

    /// Why the node lets nobody in, if that is so.
    pub(crate) fn fault(&self) -> Option<String> {
        self.node.trust.fault()
    }

    pub(crate) fn admit(&self, caller: &Caller, kinds: &[Kind]) -> Result<(), Barred> {
        self.node.trust.authorize(&caller.identity, kinds)?;
        if caller.surplus { Err(Barred::Crowded) } else { Ok(()) }
    }

    pub(crate) fn application(&self, caller: &Caller) -> Result<Application, Barred> {
        self.admit(caller, &[Kind::Application])?;
        Ok(Application(caller.identity.name.clone()))
    }

    pub(crate) async fn draw(
        &self,
        caller: &Application,
        wanted: Wanted,
    ) -> Result<Vec<Key>, Refusal> {
        let (route, peer) = self.route_to(wanted.peer.as_deref())?;
        let mut slaves = wanted.additional;
        slaves.push(peer.into());
        let stranger =
            slaves.iter().find(|id| !route.config.peer_applications.contains(id)).cloned();
        let number = wanted.number.unwrap_or(1);
        let size_bits = wanted.size_bits.unwrap_or(limits::DEFAULT_KEY_BITS);
        let mut order = Order::new(caller.0.clone(), slaves, number, size_bits)?;
        if wanted.for_node {
            let others = route.config.peer_applications.iter().filter(|id| *id != peer);
            order = order.or_first_of(&others.cloned().collect::<Vec<_>>())?;
        }
        if let Some(stranger) = stranger {
            return Err(Refusal::Invalid(format!(
                "{stranger:?} is no application on the same node as {peer:?}"
            )));
        }
        route.link.ask(|reply| Request::Draw { order, wait_ms: wanted.wait_ms, reply }).await
    }

    /// Takes keys that `master` drew for the caller.
    pub(crate) async fn fetch(
        &self,
        caller: &Application,
        master: Master<'_>,
        ids: &[String],
    ) -> Result<Vec<Key>, Refusal> {
        let parse = |id: &String| {
            Uuid::try_parse(id.trim())
                .map_err(|_| Refusal::Invalid("a key ID is not a UUID".into()))
        };
        let ids: Vec<Uuid> = ids.iter().map(parse).collect::<Result<_, _>>()?;
        let routes = self.routes.iter();
        let routes: Vec<&Route> = match master {
            Master::Node(name) => routes.filter(|route| route.config.peer_name == name).collect(),
            Master::Application(id) => match id.map(|id| self.route_to(Some(id))) {
                Some(Ok((route, _))) => vec![route],
                // The peer may have let in an application that this node has not been told of.
                _ => routes.collect(),
            },
        };
        let mut refusal = Refusal::KeyNotFound;
        for route in routes {
            let caller = caller.0.clone();
            let ids = ids.clone();
            let master = match master {
                Master::Application(id) => Some(id.unwrap_or(route.default_application()).into()),
                Master::Node(_) => None,
            };
            match route.link.ask(|reply| Request::Fetch { caller, master, ids, reply }).await {
                Ok(keys) => return Ok(keys),
                Err(Refusal::KeyNotFound) => {}
                Err(other) => refusal = other,
            }
        }
        Err(refusal)
    }

    /// Each link's condition, with what the node adds to it. All that is shown of a link comes from here.
    pub(crate) async fn statuses(&self) -> Vec<LinkStatus> {
        // All at once, so that a slow link delays the answer only once.
        let ask = |route: &Route| {
            let link = route.link.clone();
            tokio::spawn(async move { link.status().await })
        };
        let asked = self.routes.iter().map(ask).collect::<Vec<_>>();
        let mut statuses = Vec::new();
        for (place, (route, status)) in self.routes.iter().zip(asked).enumerate() {
            let mut status = status.await.unwrap_or_default();
            route.monitor.judge(&mut status);
            route.contact.describe(&mut status);
            let of_link = self.node.trust.fault_of_link(place, &route.config.peer_name);
            if let Some(fault) = self.fault().or(of_link) {
                status.add_problem(Cause::Certificates, fault);
            }
            if self.node.is_stopping.load(Ordering::Relaxed) {
                status.add_problem(Cause::Stopping, "the daemon is shutting down");
            }
            for text in status.problem.iter_mut().chain(&mut status.notices) {
                *text = brief(text);
            }
            statuses.push(status);
        }
        statuses
    }

    pub(crate) fn routes(&self) -> &[Route] {
        &self.routes
    }

    /// The link that leads to a peer application, and that application.
    pub(crate) fn route_to<'a>(
        &'a self,
        peer: Option<&'a str>,
    ) -> Result<(&'a Route, &'a str), Refusal> {
        let Some(peer) = peer else {
            return Ok((&self.routes[0], self.routes[0].default_application()));
        };
        check_application_id(peer).map_err(Refusal::Invalid)?;
        let route = self
            .routes
            .iter()
            .find(|route| route.config.peer_applications.iter().any(|id| id == peer));
        route.map(|route| (route, peer)).ok_or_else(|| Refusal::UnknownApplication(peer.into()))
    }

    pub(crate) fn route_named(&self, name: Option<&str>) -> Result<&Route, Refusal> {
        let place = find_link(self.routes.iter().map(|route| &route.config), name);
        place.map(|place| &self.routes[place]).map_err(Refusal::Invalid)
    }
}

impl Application {
    pub(crate) fn id(&self) -> &str {
        &self.0
    }
}
