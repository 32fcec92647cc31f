//! The one way from every interface to the links: who may ask, and which link answers.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use uuid::Uuid;

use crate::entropy::Entropy;
use crate::link::{Cause, Key, Order, Refusal, Request, check_application_id, limits};
use crate::node::config::find_link;
use crate::node::links::Route;
use crate::node::net::listener::Caller;
use crate::node::notices::Notices;
use crate::node::trust::Denied;
use crate::node::{Kind, brief};
use crate::proto::LinkStatus;

pub(in crate::node) struct Gateway {
    /// This node's common name.
    pub(in crate::node) name: String,
    pub(in crate::node) entropy: Arc<dyn Entropy>,
    routes: Vec<Route>,
    pub(in crate::node) node: Arc<Notices>,
    sizes_in_bytes: Vec<String>,
}

/// Proof that the caller may take keys, under this ID.
#[derive(Clone)]
pub(in crate::node) struct Application(String);

/// Who must have drawn the keys of a fetch.
#[derive(Clone, Copy)]
pub(in crate::node) enum Master<'a> {
    /// The link's default application if `None`.
    Application(Option<&'a str>),
    /// Any application of the peer node with this name.
    Node(&'a str),
}

/// Why a caller is not let in.
#[derive(Debug, thiserror::Error)]
pub(in crate::node) enum Barred {
    #[error(transparent)]
    Denied(#[from] Denied),
    #[error("this node has too many connections: close one, or try again later")]
    Crowded,
}

/// A request for new keys, as any interface words it.
#[derive(Clone, Default)]
pub(in crate::node) struct Wanted {
    /// The first link's default application if `None`.
    pub(in crate::node) peer: Option<String>,
    pub(in crate::node) additional: Vec<String>,
    /// In place of `peer`, any application of its node may fetch the keys, if it comes first.
    pub(in crate::node) for_node: bool,
    pub(in crate::node) number: Option<u64>,
    pub(in crate::node) size_bits: Option<u64>,
    pub(in crate::node) wait_ms: u64,
}

impl Gateway {
    /// `routes` is not empty.
    pub(in crate::node) fn new(
        routes: Vec<Route>,
        node: Arc<Notices>,
        entropy: Arc<dyn Entropy>,
        sizes_in_bytes: Vec<String>,
    ) -> Self {
        Self { name: node.trust.name(), entropy, routes, node, sizes_in_bytes }
    }

    /// The bits in the unit in which the caller gives and reads sizes over REST.
    pub(in crate::node) fn size_unit(&self, caller: &Application) -> u64 {
        if self.sizes_in_bytes.contains(&caller.0) { 8 } else { 1 }
    }

    /// What the operator should know about the node as a whole. It begins with any [`Self::fault`].
    pub(in crate::node) fn notices(&self) -> Vec<String> {
        self.node.all()
    }

    /// Why the node lets nobody in, if that is so.
    pub(in crate::node) fn fault(&self) -> Option<String> {
        self.node.trust.fault()
    }

    pub(in crate::node) fn admit(&self, caller: &Caller, kinds: &[Kind]) -> Result<(), Barred> {
        self.node.trust.authorize(&caller.identity, kinds)?;
        if caller.surplus { Err(Barred::Crowded) } else { Ok(()) }
    }

    pub(in crate::node) fn application(&self, caller: &Caller) -> Result<Application, Barred> {
        self.admit(caller, &[Kind::Application])?;
        Ok(Application(caller.identity.name.clone()))
    }

    pub(in crate::node) async fn draw(
        &self,
        caller: &Application,
        wanted: Wanted,
    ) -> Result<Vec<Key>, Refusal> {
        let (route, peer) = self.route_to(wanted.peer.as_deref())?;
        let mut slaves = wanted.additional;
        slaves.push(peer.into());
        let stranger =
            slaves.iter().find(|id| !route.config.peer_applications.contains(id)).cloned();
        let (number, size_bits) =
            (wanted.number.unwrap_or(1), wanted.size_bits.unwrap_or(limits::DEFAULT_KEY_BITS));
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
    pub(in crate::node) async fn fetch(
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
            let (caller, ids) = (caller.0.clone(), ids.clone());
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
    pub(in crate::node) async fn statuses(&self) -> Vec<LinkStatus> {
        // All at once, so that a slow link delays the answer only once.
        let ask = |route: &Route| {
            let link = route.link.clone();
            tokio::spawn(async move { link.status().await })
        };
        let (asked, mut statuses) = (self.routes.iter().map(ask).collect::<Vec<_>>(), Vec::new());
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

    pub(in crate::node) fn routes(&self) -> &[Route] {
        &self.routes
    }

    /// The link that leads to a peer application, and that application.
    pub(in crate::node) fn route_to<'a>(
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

    pub(in crate::node) fn route_named(&self, name: Option<&str>) -> Result<&Route, Refusal> {
        let place = find_link(self.routes.iter().map(|route| &route.config), name);
        place.map(|place| &self.routes[place]).map_err(Refusal::Invalid)
    }
}

impl Application {
    pub(in crate::node) fn id(&self) -> &str {
        &self.0
    }
}
