//! Two links with equal pasts, and an operator who re-patches, refills, recovers and revokes
//! without care.
//!
//! Whatever is done, no two different keys are ever delivered under one ID.

mod cases;
mod search;

use std::collections::HashMap;

use uuid::Uuid;

use super::chain::vouched;
use super::pair::ids;
use super::*;
use crate::store::{Identity, Preshared};
use qdistill_sim::Seeded;

/// What the two links start with.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Past {
    /// Each has its own pre-shared key, and a block.
    Own,
    /// One pre-shared key was copied to both links.
    CopiedKey,
    /// Older daemons stored the blocks, and have already refilled each link once.
    Migrated,
    /// Older daemons stored the blocks, under one pre-shared key that was copied to both links.
    MigratedCopy,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Daemons {
    Current,
    /// Each side takes its peer for an older daemon.
    OlderPeers,
    /// A forger takes every difference out of the greetings.
    Tricked,
    /// The defences are taken out: the peers seem older, and a refill leaves no mark.
    Defenceless,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Deed {
    /// The two links' Bobs change places.
    Repatch,
    /// Both sides of a link get a new pre-shared key.
    Refill(usize),
    /// The same, but this side is recovered.
    RecoverOne(usize, Role),
    /// This side alone gets the pre-shared key that was made last, unless it has it.
    ReuseKey(usize, Role),
    /// Certificates are revoked while keys are being drawn, and only this side's greeting comes
    /// before the next.
    Revoke(usize, Role),
}

struct Network {
    links: [Pair; 2],
    daemons: Daemons,
    /// Seeds the latest pre-shared key.
    keys_made: u64,
    delivered: HashMap<Uuid, Vec<u8>>,
    /// Keys that reached both ends.
    shared: usize,
    has_clash: bool,
}

const BLOCK_BYTES: usize = 1000;

impl Network {
    fn new(past: Past, daemons: Daemons) -> Self {
        let mut network = Self {
            links: [Pair::new(0), Pair::new(1)],
            daemons,
            keys_made: 100,
            delivered: HashMap::new(),
            shared: 0,
            has_clash: false,
        };
        for link in 0..2 {
            if past != Past::Own {
                network.keys_made += u64::from(past == Past::Migrated);
                Role::BOTH.into_iter().for_each(|role| network.install(link, role, true));
                network.links[link].heal();
            }
            let key = Seeded::shared(link as u64).bits(8 * BLOCK_BYTES).unwrap().to_packed();
            for role in Role::BOTH {
                let store = &mut network.links[link].side(role).link.as_mut().unwrap().cx.store;
                let identity = Identity::of(&[link as u8]);
                store.add_block(1, identity, vouched(&key, [0; 2]), Secrecy::Established).unwrap();
                store.settle_block(1, true).unwrap();
                store.state.next_block = 2;
                if matches!(past, Past::Migrated | Past::MigratedCopy) {
                    forget_history(store);
                }
                store.commit().unwrap();
            }
            if past == Past::MigratedCopy {
                // Each link has opened once since its upgrade.
                network.links[link].cut();
                network.links[link].heal();
            }
        }
        network
    }

    /// Does it, lets the links open, and has every application try for a key.
    fn suffer(&mut self, deed: Deed) {
        self.act(deed);
        for link in 0..2 {
            self.open(link);
            Role::BOTH.into_iter().for_each(|role| self.exchange(link, role));
        }
    }

    fn act(&mut self, deed: Deed) {
        match deed {
            Deed::Repatch => {
                self.links.iter_mut().for_each(Pair::cut);
                let [first, second] = &mut self.links;
                std::mem::swap(first.side(Bob), second.side(Bob));
            }
            Deed::Refill(link) => {
                self.keys_made += 1;
                Role::BOTH.into_iter().for_each(|role| self.install(link, role, false));
            }
            Deed::RecoverOne(link, recovered) => {
                self.keys_made += 1;
                Role::BOTH.into_iter().for_each(|role| self.install(link, role, role == recovered));
            }
            Deed::ReuseKey(link, role) => self.install(link, role, false),
            Deed::Revoke(link, heard) => {
                let pair = &mut self.links[link];
                let _lost = Role::BOTH
                    .map(|role| pair.begin_request(role, &[role.peer().name()], 1, 64, 0));
                pair.deliver(heard.peer(), 1);
                pair.cut();
                self.connect(link);
                self.links[link].deliver(heard.peer(), 1);
                self.links[link].cut();
            }
        }
    }

    /// Installs the latest pre-shared key, unless the store has it.
    fn install(&mut self, link: usize, role: Role, recover: bool) {
        let preshared = Preshared::generate(16, &*Seeded::shared(self.keys_made)).unwrap();
        let pair = &mut self.links[link];
        pair.start(role);
        if pair.side(role).link.as_ref().unwrap().cx.store.preshared_id() == Some(preshared.id()) {
            return;
        }
        pair.install(role, &preshared, recover);
        pair.start(role);
        if self.daemons == Daemons::Defenceless {
            pair.side(role).link.as_mut().unwrap().cx.store.state.inherited_below = 0;
        }
    }

    /// Twice, since a side may ask for a second greeting.
    fn open(&mut self, link: usize) {
        for _ in 0..2 {
            self.connect(link);
            self.links[link].settle();
        }
    }

    fn connect(&mut self, link: usize) {
        let pair = &mut self.links[link];
        pair.connect();
        for side in &mut pair.sides {
            let own = side.link.as_ref().unwrap().cx.store.blocks().unwrap();
            for frame in side.inbox.iter_mut().flatten() {
                let Some(Kind::Hello(hello)) = &mut frame.kind else { continue };
                match self.daemons {
                    Daemons::Current => {}
                    Daemons::OlderPeers | Daemons::Defenceless => {
                        hello.features.retain(|name| name != "history")
                    }
                    Daemons::Tricked => {
                        hello.lineage.clear();
                        for (number, identity) in hello.blocks.iter().zip(&mut hello.identities) {
                            let block = own.iter().find(|block| block.number == *number);
                            *identity =
                                block.and_then(|block| block.identity).map_or(0, Identity::number);
                        }
                    }
                }
            }
        }
    }

    /// One side's application requests a key, and the other's asks for its ID.
    fn exchange(&mut self, link: usize, role: Role) {
        let pair = &mut self.links[link];
        let mut answer = pair.begin_request(role, &[role.peer().name()], 1, 128, 0);
        pair.settle();
        // Where only the peer has refused the link, the key request waits until it is given up.
        let Ok(Ok(drawn)) = answer.try_recv() else { return };
        let mut answer = pair.begin_fetch(role.peer(), role.peer().name(), &ids(&drawn));
        let fetched = answer.try_recv().unwrap().unwrap_or_default();
        self.shared += fetched.len();
        for key in drawn.iter().chain(&fetched) {
            let first = self.delivered.entry(key.id).or_insert(key.bytes.to_vec());
            self.has_clash |= first[..] != key.bytes[..];
        }
    }
}

/// Leaves a store as the migration of an older one does.
fn forget_history(store: &mut Store) {
    store.state.lineage = None;
    for mut block in store.blocks().unwrap() {
        block.identity = None;
        store.save_block(&block).unwrap();
    }
}
