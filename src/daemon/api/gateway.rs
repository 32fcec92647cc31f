//! Every interface reaches the links through [`Gateway`], which decides who may ask and which link
//! answers.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use uuid::Uuid;

use crate::links::RunningLink;
use crate::net::listener::Caller;
use crate::notices::Notices;
use qdistill_core::entropy::Entropy;
use qdistill_link::Condition;
use qdistill_link::{Cause, Invalid, Key, Order, Refusal, Request, check_application_id, limits};
use qdistill_site::config::find_link;
use qdistill_site::trust::{Denied, NodeFault};
use qdistill_site::{Kind, brief};

/// The node as its interfaces see it.
pub(crate) struct Gateway {
    /// This node's common name.
    pub(crate) name: String,
    pub(crate) entropy: Arc<dyn Entropy>,
    links: Vec<RunningLink>,
    /// The node's certificates, its configuration and its notices.
    pub(crate) node: Arc<Notices>,
    /// The applications that give key sizes in bytes over REST.
    sizes_in_bytes: Vec<String>,
}

/// Proof that the caller may take keys, under this ID.
#[derive(Clone)]
pub(crate) struct Application(String);

/// Who must have requested the keys that are being fetched. ETSI GS QKD 014 calls it the master.
#[derive(Clone, Copy)]
pub(crate) enum Master<'a> {
    /// This application, or the link's default one if it is `None`.
    Application(Option<&'a str>),
    /// Any application of the peer node with this name.
    Node(&'a str),
}

/// Why a caller is not let in.
#[derive(Debug, thiserror::Error)]
pub(crate) enum AccessError {
    #[error(transparent)]
    Denied(#[from] Denied),
    #[error("this node has too many connections: close one, or try again later")]
    Crowded,
}

/// A request for new keys, in the form that all the interfaces share.
#[derive(Clone, Default)]
pub(crate) struct KeyRequest {
    /// The application that may fetch the keys. `None` means the first link's default one.
    pub(crate) peer: Option<String>,
    pub(crate) additional: Vec<String>,
    /// Whether any application of the peer's node may fetch the keys, if it is the first to ask.
    pub(crate) for_node: bool,
    pub(crate) number: Option<u64>,
    pub(crate) size_bits: Option<u64>,
    pub(crate) wait_ms: u64,
}

impl Gateway {
    /// `links` must not be empty.
    pub(crate) fn new(
        links: Vec<RunningLink>,
        node: Arc<Notices>,
        entropy: Arc<dyn Entropy>,
        sizes_in_bytes: Vec<String>,
    ) -> Self {
        Self { name: node.trust.name(), entropy, links, node, sizes_in_bytes }
    }

    /// How many bits are in the unit of this caller's key sizes over REST: 8 for bytes, and
    /// otherwise 1.
    pub(crate) fn size_unit(&self, caller: &Application) -> u64 {
        if self.sizes_in_bytes.contains(&caller.0) { 8 } else { 1 }
    }

    /// What the operator should know about the node as a whole. It begins with any [`Self::fault`].
    pub(crate) fn notices(&self) -> Vec<String> {
        self.node.all()
    }

    /// Why the node lets nobody in, if that is so.
    pub(crate) fn fault(&self) -> Option<NodeFault> {
        self.node.trust.fault()
    }

    /// Lets a caller in if it has one of these roles, and its connection is within the limit.
    pub(crate) fn admit(&self, caller: &Caller, kinds: &[Kind]) -> Result<(), AccessError> {
        self.node.trust.authorize(&caller.identity, kinds)?;
        if caller.is_admitted { Ok(()) } else { Err(AccessError::Crowded) }
    }

    pub(crate) fn application(&self, caller: &Caller) -> Result<Application, AccessError> {
        self.admit(caller, &[Kind::Application])?;
        Ok(Application(caller.identity.name.clone()))
    }

    /// Requests new keys from the link that leads to the peer application.
    pub(crate) async fn request_keys(
        &self,
        caller: &Application,
        request: KeyRequest,
    ) -> Result<Vec<Key>, Refusal> {
        let (link, peer) = self.link_to(request.peer.as_deref())?;
        let mut slaves = request.additional;
        slaves.push(peer.into());
        let unknown = slaves.iter().find(|id| !link.config.peer_applications.contains(id)).cloned();
        let number = request.number.unwrap_or(1);
        let size_bits = request.size_bits.unwrap_or(limits::DEFAULT_KEY_BITS);
        let mut order = Order::new(caller.0.clone(), slaves, number, size_bits)?;
        if request.for_node {
            let others = link.config.peer_applications.iter().filter(|id| *id != peer);
            order = order.or_first_of(&others.cloned().collect::<Vec<_>>())?;
        }
        if let Some(unknown) = unknown {
            return Err(Invalid::Interface(format!(
                "{unknown:?} is no application on the same node as {peer:?}"
            ))
            .into());
        }
        link.handle.ask(|reply| Request::NewKeys { order, wait_ms: request.wait_ms, reply }).await
    }

    /// Fetches keys that `master` requested for the caller.
    pub(crate) async fn fetch(
        &self,
        caller: &Application,
        master: Master<'_>,
        ids: &[String],
    ) -> Result<Vec<Key>, Refusal> {
        let parse = |id: &String| Uuid::try_parse(id.trim()).map_err(|_| Invalid::KeyIdMalformed);
        let ids: Vec<Uuid> = ids.iter().map(parse).collect::<Result<_, _>>()?;
        let links = self.links.iter();
        let links: Vec<&RunningLink> = match master {
            Master::Node(name) => links.filter(|link| link.config.peer_name == name).collect(),
            Master::Application(id) => match id.map(|id| self.link_to(Some(id))) {
                Some(Ok((link, _))) => vec![link],
                // The peer may have let in an application that this node has not been told of.
                _ => links.collect(),
            },
        };
        let mut refusal = Refusal::KeyNotFound;
        for link in links {
            let caller = caller.0.clone();
            let ids = ids.clone();
            let master = match master {
                Master::Application(id) => Some(id.unwrap_or(link.default_application()).into()),
                Master::Node(_) => None,
            };
            match link.handle.ask(|reply| Request::Fetch { caller, master, ids, reply }).await {
                Ok(keys) => return Ok(keys),
                Err(Refusal::KeyNotFound) => {}
                Err(other) => refusal = other,
            }
        }
        Err(refusal)
    }

    /// Each link's status, with what the rest of the node knows about it. Every view of a link is
    /// made from these.
    pub(crate) async fn statuses(&self) -> Vec<Condition> {
        // All the links are asked at once, so that slow ones delay the answer only once.
        let ask = |link: &RunningLink| {
            let handle = link.handle.clone();
            tokio::spawn(async move { handle.status().await })
        };
        let asked = self.links.iter().map(ask).collect::<Vec<_>>();
        let mut statuses = Vec::new();
        for (index, (link, status)) in self.links.iter().zip(asked).enumerate() {
            let mut status = status.await.unwrap_or_default();
            link.monitor.describe(&mut status);
            link.peer_state.describe(&mut status);
            let of_link = self.node.trust.fault_of_link(index, &link.config.peer_name);
            let of_node = self.fault().map(|fault| fault.to_string());
            if let Some(fault) = of_node.or(of_link.map(|fault| fault.to_string())) {
                status.add_problem(Cause::Certificates, fault);
            }
            if self.node.is_stopping.load(Ordering::Relaxed) {
                status.add_problem(Cause::Stopping, "the daemon is shutting down");
            }
            let message = &mut *status;
            for text in message.problem.iter_mut().chain(&mut message.notices) {
                *text = brief(text);
            }
            statuses.push(status);
        }
        statuses
    }

    pub(crate) fn links(&self) -> &[RunningLink] {
        &self.links
    }

    /// The link that leads to a peer application, and that application.
    pub(crate) fn link_to<'a>(
        &'a self,
        peer: Option<&'a str>,
    ) -> Result<(&'a RunningLink, &'a str), Refusal> {
        let Some(peer) = peer else {
            return Ok((&self.links[0], self.links[0].default_application()));
        };
        check_application_id(peer)?;
        let link = self
            .links
            .iter()
            .find(|link| link.config.peer_applications.iter().any(|id| id == peer));
        link.map(|link| (link, peer)).ok_or_else(|| Refusal::UnknownApplication(peer.into()))
    }

    pub(crate) fn link_named(&self, name: Option<&str>) -> Result<&RunningLink, Refusal> {
        let index = find_link(self.links.iter().map(|link| &link.config), name);
        index
            .map(|index| &self.links[index])
            .map_err(|fault| Invalid::Interface(fault.to_string()).into())
    }
}

impl Application {
    pub(crate) fn id(&self) -> &str {
        &self.0
    }
}
