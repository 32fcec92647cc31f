//! Eve holds both daemons' TLS credentials, sits between them, and attacks each kind of frame in turn.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, Mutex};

use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::service::TowerToHyperService;
use prost::Message;
use tokio::sync::mpsc;
use tokio_stream::StreamExt;
use tokio_stream::wrappers::ReceiverStream;
use tonic::codegen::BoxStream;
use tonic::{Request, Response, Status, Streaming};

use crate::clients::proto::frame::Kind;
use crate::clients::proto::peer_client::PeerClient;
use crate::clients::proto::peer_server::{Peer, PeerServer};
use crate::clients::proto::{BlockMessage, Frame};
use crate::clients::{channel, key_pair, provider, tls_as};
use crate::support::*;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Attack {
    Alter,
    Drop,
    /// Holds the frame back until the sender's next one has passed.
    Reorder,
    /// Puts the same kind of frame from an earlier block in its place.
    Replay,
}

#[derive(Default)]
struct Plan {
    /// The sender and kind of the next frame to attack.
    target: Option<(String, Attack)>,
    /// The latest frame of each sender and kind.
    seen: HashMap<String, Frame>,
}

#[derive(Clone)]
struct Eve {
    alice: (String, rustls::ClientConfig),
    plan: Arc<Mutex<Plan>>,
}

#[tonic::async_trait]
impl Peer for Eve {
    type LinkStream = BoxStream<Frame>;

    async fn link(
        &self,
        request: Request<Streaming<Frame>>,
    ) -> Result<Response<Self::LinkStream>, Status> {
        let channel = channel(&self.alice.0, self.alice.1.clone())
            .await
            .map_err(|_| Status::unavailable(""))?;
        let from_alice =
            PeerClient::new(channel).link(self.relay("bob", request.into_inner())).await?;
        Ok(Response::new(Box::pin(self.relay("alice", from_alice.into_inner()).map(Ok))))
    }
}

impl Eve {
    async fn listen(self, listener: tokio::net::TcpListener, tls: rustls::ServerConfig) {
        let acceptor = tokio_rustls::TlsAcceptor::from(Arc::new(tls));
        while let Ok((socket, _)) = listener.accept().await {
            socket.set_nodelay(true).unwrap();
            let Ok(stream) = acceptor.accept(socket).await else { continue };
            let service = TowerToHyperService::new(PeerServer::new(self.clone()));
            let server = hyper::server::conn::http2::Builder::new(TokioExecutor::new());
            tokio::spawn(server.serve_connection(TokioIo::new(stream), service));
        }
    }

    fn relay(&self, sender: &'static str, mut frames: Streaming<Frame>) -> ReceiverStream<Frame> {
        let (out, receiver) = mpsc::channel(64);
        let plan = self.plan.clone();
        tokio::spawn(async move {
            let mut held = None;
            while let Ok(Some(frame)) = frames.message().await {
                let late = held.take();
                let now = plan.lock().unwrap().meddle(sender, frame, &mut held);
                for frame in now.into_iter().chain(late) {
                    let _ = out.send(frame).await;
                }
            }
        });
        ReceiverStream::new(receiver)
    }
}

impl Plan {
    fn meddle(
        &mut self,
        sender: &str,
        mut frame: Frame,
        held: &mut Option<Frame>,
    ) -> Option<Frame> {
        let name = match &frame.kind {
            None | Some(Kind::Ping(_)) => return Some(frame),
            Some(Kind::Chunk(chunk)) => {
                format!("{:?}", BlockMessage::decode(&chunk.data[..]).unwrap().step.unwrap())
            }
            Some(kind) => format!("{kind:?}"),
        };
        let name = format!("{sender} {}", name.split('(').next().unwrap());
        let earlier = self.seen.insert(name.clone(), frame.clone());
        match self.target.take_if(|(target, _)| *target == name).map(|(_, attack)| attack) {
            None => {}
            Some(Attack::Drop) => return None,
            Some(Attack::Reorder) => return held.replace(frame),
            Some(Attack::Replay) => match (&mut frame.kind, earlier.unwrap().kind) {
                // She renumbers it, or it would simply be ignored.
                (Some(Kind::Chunk(now)), Some(Kind::Chunk(old))) if now.data != old.data => {
                    now.data = old.data
                }
                (Some(Kind::Chunk(_)), _) => return None,
                (Some(Kind::Seal(now)), Some(Kind::Seal(old))) => now.tag = old.tag,
                (now, old) => *now = old,
            },
            Some(Attack::Alter) => match frame.kind.as_mut().unwrap() {
                Kind::Chunk(chunk) => {
                    let middle = chunk.data.len() / 2;
                    let flip = |(at, byte): (usize, &u8)| byte ^ u8::from(at == middle);
                    chunk.data = chunk.data.iter().enumerate().map(flip).collect();
                }
                Kind::Seal(seal) => seal.tag.as_mut().unwrap().value[0] ^= 1,
                Kind::Stored(stored) => stored.block += 1,
                Kind::Draw(draw) => draw.order.as_mut().unwrap().size_bytes -= 8,
                Kind::Grant(grant) => grant.spans.as_mut().unwrap().offsets[0] += 1,
                Kind::Cede(cede) => *cede.shares.last_mut().unwrap() ^= 1,
                other => panic!("{other:?} is not attacked here"),
            },
        }
        Some(frame)
    }
}

fn attack_each_kind(attack: Attack) {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let mut pair = Pair::init(&[]);
    let plan = Arc::<Mutex<Plan>>::default();
    let eve = Eve {
        alice: (pair.alice.get("peer").into(), tls_as(&pair.alice, "../bob/node")),
        plan: plan.clone(),
    };
    let (chain, key) = key_pair(&pair.alice.home.join("node"));
    let mut tls = rustls::ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(chain, key)
        .unwrap();
    tls.alpn_protocols = vec![b"h2".to_vec()];
    let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
    let address = listener.local_addr().unwrap().to_string();
    runtime.spawn(eve.listen(listener, tls));
    pair.sites().iter().for_each(|site| site.configure_link("peer_timeout_seconds = 2"));
    pair.alice.start(&[]);
    pair.bob.start(&["--peer", &address]);

    // All that is stored must come out the same at both ends, and none of it twice.
    let mut drawn = BTreeSet::new();
    let mut drain = |pair: &Pair, master: &Site, slave: &Site| {
        for _attempt in 0..5 {
            pair.wait_for_link();
            let stored = pair.stored_bits();
            // A draw of Eve's may leave less than the smallest key.
            if stored < 64 {
                return;
            }
            let run = master.run(&["key", "get", "--size", &stored.to_string()]);
            if run.code == 0 {
                let keys = keys_in(&run.json(0));
                assert!(keys[0].bytes.windows(8).all(|run| drawn.insert(run.to_vec())));
                slave.collect(&keys);
            }
        }
        panic!("the link does not recover");
    };
    let mut batches = 1..;
    for (master, slave) in [(&pair.alice, &pair.bob), (&pair.bob, &pair.alice)] {
        pair.wait_for_link();
        pair.distil(batches.next().unwrap(), 20_000, 0.01);
        drain(&pair, master, slave);
    }

    // The greeting and the batch announcements are attacked in the link's own tests.
    let untouched = |name: &&String| !name.ends_with("Hello") && !name.ends_with("Holding");
    let kinds: BTreeSet<String> =
        plan.lock().unwrap().seen.keys().filter(untouched).cloned().collect();
    assert_eq!(kinds.len(), 20, "{kinds:?}");
    for kind in kinds {
        plan.lock().unwrap().target = Some((kind.clone(), attack));
        let batch = batches.next().unwrap();
        let before = pair.stored_bits();
        let runs = pair.submit(batch, &pair.simulate(batch, 20_000, 0.01));
        let after_p8 = ["Stored", "Draw", "Grant", "Cede"].iter().any(|name| kind.ends_with(name));
        // Holding a frame back behind a mere serial changes nothing, and a spoilt P1 is simply tried again.
        if !after_p8 && attack != Attack::Reorder && !kind.ends_with("Open") {
            for run in &runs {
                assert_eq!(run.json(3)["secret_bits"], 0, "{attack:?} {kind}");
            }
            pair.wait_for_link();
            assert_eq!(pair.stored_bits(), before, "{attack:?} {kind}");
        }
        let alice_draws = kind == "alice Draw" || kind == "bob Grant" || kind == "bob Cede";
        let (master, slave) =
            if alice_draws { (&pair.alice, &pair.bob) } else { (&pair.bob, &pair.alice) };
        drain(&pair, master, slave);
        assert!(plan.lock().unwrap().target.is_none(), "{kind} never came");
    }
    pair.distil(batches.next().unwrap(), 20_000, 0.01);
}

#[test]
#[ignore = "slow; .ci/run runs it"]
fn altered_frames_get_no_key_stored() {
    attack_each_kind(Attack::Alter);
}

#[test]
#[ignore = "slow; .ci/run runs it"]
fn dropped_frames_get_no_key_stored() {
    attack_each_kind(Attack::Drop);
}

#[test]
#[ignore = "slow; .ci/run runs it"]
fn reordered_frames_get_no_wrong_key_stored() {
    attack_each_kind(Attack::Reorder);
}

#[test]
#[ignore = "slow; .ci/run runs it"]
fn replayed_frames_get_no_key_stored() {
    attack_each_kind(Attack::Replay);
}
