//! Opening and closing the link. The two greetings are all that the stores need to agree again.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::condition::RESTORED;
use super::terms::{Feature, Terms};
use super::{Action, Connection, Link, Refusal, Result};
use crate::proto::{self, frame::Kind};
use crate::protocol::{PadName, Reason, Role, VERSION};

/// How far one message may raise the block number. It keeps a forged one from using up the numbers.
pub(super) const MAX_BLOCK_JUMP: u64 = 1 << 32;

impl Link {
    pub(super) fn greet(&mut self) -> Result<()> {
        self.close(Reason::Connection, "a new connection replaced it".into())?;
        self.connection = Connection::Greeting(self.now.steady_ms + self.policy.peer_timeout_ms);
        self.send_hello()
    }

    fn send_hello(&mut self) -> Result<()> {
        let (state, blocks) = (&self.store.state, self.store.blocks()?);
        let (role, peer) = (self.policy.role, self.policy.role.peer().index());
        self.send(Kind::Hello(Box::new(proto::Hello {
            version: VERSION,
            settings: Some(self.named_settings()),
            block_bits: self.policy.block_bits as u64,
            pool_id: self.store.pool_id().unwrap_or_default().into(),
            seen_serial: state.peer_serial,
            restored: state.restored,
            next_block: state.next_block,
            blocks: blocks.iter().map(|block| block.number).collect(),
            drawn_by_alice: blocks.iter().map(|block| block.drawn[0]).collect(),
            drawn_by_bob: blocks.iter().map(|block| block.drawn[1]).collect(),
            received: blocks.iter().map(|block| block.given[peer]).collect(),
            pad_origins: self.store.pad_origins()?,
            next_alice_pad: Some(self.store.next_pad(Role::Alice).into()),
            next_bob_pad: Some(self.store.next_pad(Role::Bob).into()),
            max_flight_bytes: self.policy.max_flight_bytes,
            max_version: VERSION,
            features: Feature::ALL.map(|feature| feature.name().into()).into(),
            ceded: Some(super::cede::given_by(role, &blocks)),
        })));
        Ok(())
    }

    pub(super) fn open(&mut self, serial: u64, hello: proto::Hello) -> Result<()> {
        let terms = Terms::new(&self.named_settings(), self.policy.block_bits as u64, &hello);
        if self.store.pool_id().is_none_or(|id| id[..] != hello.pool_id) {
            return self.refuse(
                "the two nodes have different pre-shared authentication keys: install the same one on both"
                    .into(),
            );
        }
        let state = &self.store.state;
        if state.restored || hello.restored || hello.seen_serial > state.serial {
            return self.stop_for_restore();
        }
        // This may also be an old greeting that was held up, so only the peer's own word stops the link.
        if serial < state.peer_serial {
            return self.refuse("the peer's store seems to have gone back in time".into());
        }
        if let Some(difference) =
            terms.difference.clone().filter(|_| !terms.has(Feature::CustodyAlone))
        {
            return self.refuse(difference);
        }
        let columns = [hello.drawn_by_alice.len(), hello.drawn_by_bob.len(), hello.received.len()];
        if columns != [hello.blocks.len(); 3] {
            return self.hang_up("its greeting is malformed");
        }

        if let Some(difference) = &terms.difference {
            tracing::error!("the link serves stored key, but can make none: {difference}");
            self.withdraw_awaited(&Refusal::Disagreement(difference.clone()))?;
        } else {
            tracing::info!("the link is open");
        }
        (self.connection, self.terms, self.vouched) = (Connection::Open, terms, true);
        self.queue.meet_peer(self.now.steady_ms);
        self.pace.max_flight_bytes = self.policy.max_flight_bytes.min(hello.max_flight_bytes);
        let state = &mut self.store.state;
        // Counting up here covers whatever changed before the store was vouched for.
        (state.serial, state.peer_serial) = (state.serial + 1, serial);
        state.next_block =
            hello.next_block.clamp(state.next_block, state.next_block + MAX_BLOCK_JUMP);
        self.store.save_state()?;
        self.agree_with(&hello)?;
        self.announce_batches();
        Ok(())
    }

    /// Forgets the connection, and ends all that depended on it.
    pub(super) fn close(&mut self, blame: Reason, reason: String) -> Result<()> {
        if self.is_open() {
            tracing::warn!("the link is down: {reason}");
        }
        self.connection = Connection::Down(reason.clone());
        (self.line, self.heard, self.terms) = Default::default();
        self.queue.forget_peer();
        self.openings.clear();
        self.fail_draws(&reason);
        self.abort_flights(blame, &reason)
    }

    /// Drops a peer that broke the protocol. The next greeting starts afresh.
    pub(super) fn hang_up(&mut self, fault: &str) -> Result<()> {
        self.drop_peer(Reason::Peer, fault)
    }

    pub(super) fn drop_peer(&mut self, blame: Reason, fault: &str) -> Result<()> {
        self.actions.push(Action::Disconnect);
        self.close(blame, format!("the peer was dropped, because {fault}"))
    }

    /// The settings as they are configured, which for the reconciler may be `auto`.
    fn named_settings(&self) -> proto::BlockSettings {
        let reconciler = self.policy.reconciler.map_or("auto", |fixed| fixed.name()).into();
        proto::BlockSettings { reconciler, ..self.policy.settings.to_wire() }
    }

    fn stop_for_restore(&mut self) -> Result<()> {
        self.vouched = false;
        if !std::mem::replace(&mut self.store.state.restored, true) {
            self.store.save_state()?;
            self.send_hello()?;
        }
        self.refuse(RESTORED.into())
    }

    fn refuse(&mut self, reason: String) -> Result<()> {
        tracing::error!("the link cannot open: {reason}");
        self.connection = Connection::Refused(reason.clone());
        self.withdraw_awaited(&Refusal::Disagreement(reason))
    }

    /// Keeps only what both stores have. This can erase key and pads, but never brings any back.
    fn agree_with(&mut self, hello: &proto::Hello) -> Result<()> {
        let places: HashMap<u64, usize> = hello.blocks.iter().copied().zip(0..).collect();
        let origins: HashSet<u64> = hello.pad_origins.iter().copied().collect();
        for block in self.store.unconfirmed_blocks()? {
            let peer_has_it = places.contains_key(&block) || origins.contains(&block);
            self.settle(block, (!peer_has_it).then_some(Reason::Connection))?;
        }

        self.store.retain_pads(|origin| origins.contains(&origin))?;
        for (side, next) in Role::BOTH.into_iter().zip([hello.next_alice_pad, hello.next_bob_pad]) {
            // A mark beyond every block made so far would condemn all future pads.
            let next = PadName::from(next.unwrap_or_default());
            if next.origin < self.store.state.next_block {
                self.store.skip_pads(side, next)?;
            }
        }

        let mut unheard = BTreeMap::new();
        for block in self.store.blocks()? {
            let Some(&place) = places.get(&block.number) else {
                self.store.skip_drawn(block, [u32::MAX; 2])?;
                continue;
            };
            self.store
                .skip_drawn(block, [hello.drawn_by_alice[place], hello.drawn_by_bob[place]])?;
            if hello.received[place] < block.given[self.policy.role.index()] {
                unheard.insert(block.number, hello.received[place]);
            }
        }
        self.transfers.meet_peer(unheard, hello.ceded.clone(), self.now.steady_ms);
        self.repeat_transfers()
    }
}
