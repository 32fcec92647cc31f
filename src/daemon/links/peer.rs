//! The connection between two daemons: Alice listens, and Bob dials until he gets through.

use std::error::Error;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, sleep_until, timeout};
use tokio_stream::wrappers::ReceiverStream;
use tokio_stream::{Stream, StreamExt};
use tonic::service::Routes;
use tonic::{Request, Response, Status, Streaming};

use super::Route;
use super::contact::Contact;
use super::driver::{Attachment, LinkHandle};
use crate::net::listener::Caller;
use qdistill_core::proto::Frame;
use qdistill_core::protocol::Role;
use qdistill_link::Event;
use qdistill_site::Identity;
use qdistill_site::dial;
use qdistill_site::dial::KEEP_ALIVE_TIMEOUT;
use qdistill_site::grpc::peer_client::PeerClient;
use qdistill_site::grpc::peer_server::{self, PeerServer};
use qdistill_site::trust::{Trust, describe};

/// Only one is the link. The rest leave room for dead ones that have not timed out.
pub(crate) const MAX_CONNECTIONS: usize = 64;

const FIRST_RETRY: Duration = Duration::from_millis(100);
/// The longest gap between attempts in the first minute of an outage, and after it.
const EARLY_RETRY: Duration = Duration::from_millis(1500);
const LATE_RETRY: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub(crate) struct Peer {
    /// The link's place in the configuration.
    place: usize,
    role: Role,
    address: String,
    name: String,
    link: LinkHandle,
    contact: Arc<Contact>,
    trust: Arc<Trust>,
    stopping: watch::Receiver<bool>,
}

impl Peer {
    pub(crate) fn new(
        place: usize,
        route: &Route,
        trust: Arc<Trust>,
        stopping: watch::Receiver<bool>,
    ) -> Self {
        Self {
            place,
            role: route.config.role,
            address: route.config.peer.clone(),
            name: route.config.peer_name.clone(),
            link: route.link.clone(),
            contact: route.contact.clone(),
            trust,
            stopping,
        }
    }

    /// Alice's service.
    pub(crate) fn into_router(self) -> axum::Router {
        Routes::new(PeerServer::new(self)).into_axum_router()
    }

    /// Keeps telling the link why it has no way to its peer, until `attempt` gives a result or the
    /// daemon stops.
    pub(crate) async fn insist<T, F: Future<Output = Result<T, String>>>(
        &self,
        mut fault: String,
        attempt: impl Fn() -> F,
    ) -> Option<T> {
        let mut stopping = self.stopping.clone();
        tracing::error!("{fault}");
        loop {
            // A link whose store has been opened again has forgotten it.
            self.link.report_down(fault).await;
            if timeout(EARLY_RETRY, stopping.changed()).await.is_ok() {
                return None;
            }
            match attempt().await {
                Ok(result) => return Some(result),
                Err(again) => fault = again,
            }
        }
    }

    /// Bob's loop.
    pub(crate) async fn dial(self) {
        let mut stopping = self.stopping.clone();
        tokio::select! {
            _ = stopping.changed() => {}
            () = self.redial() => {}
        }
    }

    async fn redial(&self) {
        let mut outage = Instant::now();
        let mut gap = FIRST_RETRY;
        let mut last_fault = String::new();
        loop {
            let attempt = Instant::now();
            let longest =
                if outage.elapsed() < Duration::from_secs(60) { EARLY_RETRY } else { LATE_RETRY };
            if let Err(error) = self.call(longest).await {
                let fault = format!(
                    "the peer cannot be reached at {}: {}",
                    self.address,
                    describe(&*error)
                );
                if fault != last_fault {
                    tracing::warn!("{fault}");
                }
                self.link.report_down(fault.clone()).await;
                last_fault = fault;
            } else if attempt.elapsed() > EARLY_RETRY {
                outage = Instant::now();
                gap = FIRST_RETRY;
                last_fault = String::new();
            } else {
                outage = Instant::now();
            }
            sleep_until(attempt + gap).await;
            gap = longest.min(2 * gap);
        }
    }

    /// Returns when a connection that was made has ended.
    async fn call(&self, patience: Duration) -> Result<(), Box<dyn Error + Send + Sync>> {
        let tls = self.trust.dialling(self.place)?;
        let (channel, identity) = dial::connect(tls, &self.address, &self.name, patience).await?;
        self.check(&identity)?;
        let (attachment, frames) = self.link.attach().await;
        let mut client = PeerClient::new(channel);
        let response =
            timeout(KEEP_ALIVE_TIMEOUT, client.link(ReceiverStream::new(frames))).await??;
        self.clone().pump(attachment, response.into_inner(), Arc::new(identity)).await;
        Ok(())
    }

    pub(crate) fn check(&self, identity: &Identity) -> Result<(), String> {
        if identity.name != self.name {
            return Err(format!(
                "Alice and Bob disagree on a name: peer_name is {:?}, but the certificate presented is for {:?}",
                self.name, identity.name
            ));
        }
        self.trust.authorize_peer(identity, self.place, self.role)
    }

    /// Passes the peer's frames to the link until either ends the connection.
    async fn pump(
        mut self,
        mut attachment: Attachment,
        mut frames: Streaming<Frame>,
        peer: Arc<Identity>,
    ) {
        let mut recheck = tokio::time::interval(Duration::from_secs(1));
        let mut reloads = self.trust.reloads();
        let revocations = self.trust.revocations_of(&peer.name);
        self.contact.meet(&peer);
        let reason = loop {
            tokio::select! {
                _ = &mut attachment.released => return self.contact.part(&peer),
                _ = self.stopping.changed() => break "the daemon is shutting down".into(),
                _ = reloads.changed() => recheck.reset_immediately(),
                _ = recheck.tick() => if let Err(fault) = self.recheck(&peer, revocations) { break fault },
                frame = frames.message() => match frame {
                    Ok(Some(frame)) => attachment.pass(Event::Frame(frame)).await,
                    Ok(None) => break "the peer closed the connection".into(),
                    Err(status) => break format!("the connection failed: {}", describe(&status)),
                },
            }
        };
        self.contact.part(&peer);
        attachment.pass(Event::Disconnected(reason)).await;
    }

    /// Judges an open connection, which began when so many certificates of the peer were revoked.
    fn recheck(&self, peer: &Identity, revocations: usize) -> Result<(), String> {
        self.check(peer)?;
        // The peer may have renewed its certificate since. Only a new handshake shows the one that it has.
        if self.trust.revocations_of(&peer.name) > revocations {
            return Err("a certificate of the peer was revoked, so it must connect again".into());
        }
        Ok(())
    }
}

#[tonic::async_trait]
impl peer_server::Peer for Peer {
    type LinkStream = Pin<Box<dyn Stream<Item = Result<Frame, Status>> + Send>>;

    async fn link(
        &self,
        request: Request<Streaming<Frame>>,
    ) -> Result<Response<Self::LinkStream>, Status> {
        let caller = request.extensions().get::<Caller>().map(|caller| caller.identity.clone());
        let identity = caller.ok_or_else(|| Status::unauthenticated("there is no certificate"))?;
        self.check(&identity).map_err(Status::permission_denied)?;
        let (attachment, frames) = self.link.attach().await;
        tokio::spawn(self.clone().pump(attachment, request.into_inner(), identity));
        Ok(Response::new(Box::pin(ReceiverStream::new(frames).map(Ok))))
    }
}
