//! Two links and the wire between them, in virtual time.

use std::collections::VecDeque;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tokio::sync::oneshot::{self, Receiver};
use uuid::Uuid;

use super::*;
use crate::bits::Bits;
use crate::entropy::Seeded;
use crate::protocol::{PadName, Report};
use crate::sim::SiftedChannel;
use crate::store::Preshared;
use crate::store::memory::Machine;

pub type Answer<T> = Receiver<std::result::Result<T, Refusal>>;

pub struct Pair {
    pub sides: [Side; 2],
    pub now: Now,
    pub rng: ChaCha8Rng,
    /// How often a side has dropped the other for breaking the protocol.
    pub hang_ups: usize,
    entropy: Arc<dyn Entropy>,
}

pub struct Side {
    pub machine: Machine,
    pub policy: Policy,
    /// `None` while the process is down.
    pub link: Option<Link>,
    /// Frames on their way to this side. `None` ends the connection.
    pub inbox: VecDeque<Option<proto::Frame>>,
    pub jobs: VecDeque<Job>,
    attached: bool,
    last_pad: Option<PadName>,
}

impl Pair {
    /// Two running nodes, linked. Small blocks give key, since `eps_sec` is large.
    pub fn new(seed: u64) -> Self {
        Self::with(seed, 16, |_| {})
    }

    pub fn with(seed: u64, pads: u32, adjust: impl Fn(&mut Policy)) -> Self {
        let side = |role| {
            let mut policy = Policy {
                name: "test".into(),
                role,
                settings: Settings { eps_sec: 1e-2, ..Settings::default() },
                reconciler: Some(Reconciler::ALL[seed as usize / 2 % 2]),
                cores: 2,
                block_bits: 4000,
                max_queued_bits: 1 << 20,
                max_flight_bytes: 1 << 30,
                max_stored_bits: 1 << 20,
                max_uncollected_keys: 1000,
                expiry_ms: 86_400_000,
                peer_timeout_ms: 60_000,
            };
            adjust(&mut policy);
            let (inbox, jobs) = Default::default();
            Side {
                machine: Machine::new(),
                policy,
                link: None,
                inbox,
                jobs,
                attached: false,
                last_pad: None,
            }
        };
        let (rng, entropy) = (ChaCha8Rng::seed_from_u64(seed), Seeded::shared(seed));
        let mut pair =
            Self { sides: Role::BOTH.map(side), now: Now::default(), rng, hang_ups: 0, entropy };
        pair.replace_pool(pads, false);
        pair
    }

    /// What the operator does with `auth refill` or `recover`, and the restart after it.
    pub fn replace_pool(&mut self, pads: u32, recover: bool) {
        let preshared = Preshared::generate(pads, &*self.entropy).unwrap();
        for role in Role::BOTH {
            self.crash(role);
            let mut store = self.side(role).machine.open().unwrap();
            store.install_pool(&preshared).unwrap();
            if recover {
                store.recover().unwrap();
            }
            store.commit().unwrap();
            self.side(role).last_pad = None;
        }
        self.heal();
    }

    pub fn side(&mut self, role: Role) -> &mut Side {
        &mut self.sides[role.index()]
    }

    /// Cuts the power: all in memory is lost, and any part of what was not synced.
    pub fn crash(&mut self, role: Role) {
        self.detach(role);
        let side = &mut self.sides[role.index()];
        (side.link, side.jobs) = (None, VecDeque::new());
        side.machine.fail_after(None);
        side.machine.lose_power(|| self.rng.random());
    }

    pub fn start(&mut self, role: Role) {
        let entropy = self.entropy.clone();
        let side = self.side(role);
        if side.link.is_none() {
            match side
                .machine
                .open()
                .and_then(|store| Link::new(side.policy.clone(), store, entropy))
            {
                Ok(link) => side.link = Some(link),
                Err(error) => self.disk_failed(role, &error),
            }
        }
    }

    /// Makes a new connection if both run and either has lost the last.
    pub fn connect(&mut self) {
        if self.sides.iter().all(|side| side.link.is_some())
            && !self.sides.iter().all(|side| side.attached)
        {
            for side in &mut self.sides {
                (side.attached, side.inbox) = (true, VecDeque::new());
            }
            Role::BOTH.into_iter().for_each(|role| self.handle(role, vec![Event::Connected]));
        }
    }

    /// Loses the connection and all that is on it.
    pub fn cut(&mut self) {
        for role in Role::BOTH {
            self.detach(role);
            self.handle(role, vec![Event::Disconnected("it was cut".into())]);
        }
    }

    /// Starts what is down, connects, and runs until nothing is left to do.
    pub fn heal(&mut self) {
        Role::BOTH.into_iter().for_each(|role| self.start(role));
        self.connect();
        self.settle();
    }

    pub fn settle(&mut self) {
        while Role::BOTH.map(|role| self.deliver(role, 1) | self.work(role)).contains(&true) {}
    }

    /// Hands a side up to `most` frames as one group, and says whether there was any.
    pub fn deliver(&mut self, role: Role, most: usize) -> bool {
        let inbox = &mut self.side(role).inbox;
        let frames: Vec<_> = inbox.drain(..most.min(inbox.len())).collect();
        let (any, ended) = (!frames.is_empty(), frames.contains(&None));
        let event =
            |frame: Option<_>| frame.map_or(Event::Disconnected("it ended".into()), Event::Frame);
        if any {
            self.handle(role, frames.into_iter().map(event).collect());
        }
        if ended {
            self.detach(role);
        }
        any
    }

    pub fn work(&mut self, role: Role) -> bool {
        let Some(job) = self.side(role).jobs.pop_front() else { return false };
        let event = job.run();
        assert!(matches!(event, Event::Worked(_, Some(_))), "a job panicked");
        self.handle(role, vec![event]);
        true
    }

    pub fn pass_time(&mut self, ms: u64) {
        self.now = Now { wall_ms: self.now.wall_ms + ms, steady_ms: self.now.steady_ms + ms };
        Role::BOTH.into_iter().for_each(|role| self.handle(role, vec![Event::Tick]));
    }

    pub fn ask<T>(&mut self, role: Role, request: impl FnOnce(Reply<T>) -> Request) -> Answer<T> {
        let (reply, answer) = oneshot::channel();
        self.handle(role, vec![Event::Request(request(reply))]);
        answer
    }

    pub fn submit(
        &mut self,
        role: Role,
        number: u64,
        bits: &Bits,
        wait: bool,
    ) -> Answer<Option<Report>> {
        self.ask(role, |reply| Request::Submit { number, bits: bits.clone().into(), wait, reply })
    }

    pub fn submit_both(
        &mut self,
        number: u64,
        len: usize,
        wait: bool,
    ) -> [Answer<Option<Report>>; 2] {
        let bits = batch(number, len);
        Role::BOTH.map(|role| self.submit(role, number, &bits[role.index()], wait))
    }

    /// Makes one block of one batch, and gives the report that both sides got.
    pub fn distil(&mut self, number: u64, len: usize) -> Report {
        let answers = self.submit_both(number, len, true);
        self.settle();
        let [alices, bobs] = answers.map(|answer| answered(answer).unwrap().unwrap());
        assert_eq!(alices, bobs);
        alices
    }

    /// The side's own application asks for keys for `slaves`.
    pub fn begin_draw(
        &mut self,
        role: Role,
        slaves: &[&str],
        number: u64,
        bits: u64,
        wait_ms: u64,
    ) -> Answer<Vec<Key>> {
        let slaves = slaves.iter().map(|&slave| slave.into()).collect();
        let order = Order::new(role.name().into(), slaves, number, bits).unwrap();
        self.ask(role, |reply| Request::Draw { order, wait_ms, reply })
    }

    pub fn draw(
        &mut self,
        role: Role,
        number: u64,
        bits: u64,
    ) -> std::result::Result<Vec<Key>, Refusal> {
        let answer = self.begin_draw(role, &[role.peer().name()], number, bits, 0);
        self.settle();
        answered(answer)
    }

    pub fn begin_fetch(&mut self, role: Role, caller: &str, ids: &[Uuid]) -> Answer<Vec<Key>> {
        let (caller, master, ids) = (caller.into(), role.peer().name().into(), ids.into());
        self.ask(role, |reply| Request::Fetch { caller, master, ids, reply })
    }

    /// Asserts that the side's own application gets these very keys.
    pub fn collect(&mut self, role: Role, keys: &[Key]) {
        let fetched = answered(self.begin_fetch(role, role.name(), &ids(keys))).unwrap();
        assert!(
            fetched
                .iter()
                .map(|key| (key.id, &key.bytes))
                .eq(keys.iter().map(|key| (key.id, &key.bytes)))
        );
    }

    pub fn status(&mut self, role: Role) -> proto::LinkStatus {
        answered(self.ask(role, Request::Status)).unwrap()
    }

    /// The stored bits, on which the two sides must agree, as on their pads and blocks.
    pub fn agreed_bits(&mut self) -> u64 {
        let [alices, bobs] = Role::BOTH.map(|role| self.status(role));
        assert!(alices.connected && bobs.connected, "{:?} {:?}", alices.problem, bobs.problem);
        let shared =
            |status: &proto::LinkStatus| (status.stored_bits, status.auth_bits, status.blocks_ok);
        assert_eq!(shared(&alices), shared(&bobs));
        alices.stored_bits
    }

    pub fn handle(&mut self, role: Role, events: Vec<Event>) {
        let now = self.now;
        let Some(link) = &mut self.side(role).link else { return };
        match link.handle(events, now) {
            Ok(actions) => actions.into_iter().for_each(|action| self.carry_out(role, action)),
            Err(error) => self.disk_failed(role, &error),
        }
    }

    fn carry_out(&mut self, role: Role, action: Action) {
        match action {
            Action::Send(frame) => {
                self.side(role).note_pad(&frame);
                if self.sides.iter().all(|side| side.attached) {
                    self.side(role.peer()).inbox.push_back(Some(frame));
                }
            }
            Action::Disconnect => {
                self.hang_ups += 1;
                self.detach(role);
            }
            Action::Work(job) => self.side(role).jobs.push_back(job),
            Action::Reply(reply) => reply(),
            Action::Record(_) => {}
        }
    }

    /// The peer still gets what was already sent, and then the end.
    fn detach(&mut self, role: Role) {
        self.side(role).inbox.clear();
        if std::mem::take(&mut self.side(role).attached) && self.side(role.peer()).attached {
            self.side(role.peer()).inbox.push_back(None);
        }
    }

    fn disk_failed(&mut self, role: Role, error: &StoreError) {
        assert!(matches!(error, StoreError::Disk(_)), "{error}");
        self.crash(role);
    }
}

impl Side {
    fn note_pad(&mut self, frame: &proto::Frame) {
        if let Some(Kind::Seal(proto::Seal { tag, .. }) | Kind::Cede(proto::Cede { tag, .. })) =
            &frame.kind
        {
            let pad = Some(tag.as_ref().unwrap().pad.unwrap().into());
            assert!(pad > std::mem::replace(&mut self.last_pad, pad), "a pad made two tags");
        }
    }
}

/// With no errors, reconciliation is short, and schedules are spent on the link's own steps.
pub fn batch(number: u64, len: usize) -> [Bits; 2] {
    SiftedChannel::default().transmit(len, number)
}

pub fn answered<T>(mut answer: Answer<T>) -> std::result::Result<T, Refusal> {
    answer.try_recv().expect("there is no answer")
}

pub fn refusal<T>(answer: Answer<T>) -> Refusal {
    answered(answer).err().expect("it was not refused")
}

pub fn ids(keys: &[Key]) -> Vec<Uuid> {
    keys.iter().map(|key| key.id).collect()
}
