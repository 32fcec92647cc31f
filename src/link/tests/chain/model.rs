//! stateright explores the real links of a chain of two hops, with one block each and the smallest
//! authentication key.
//!
//! A link cannot be cloned, so a state keeps the moves that led to it, and they are replayed. Two
//! states are equal if each side has had the same events, whatever their order between the sides.

use std::cell::RefCell;
use std::hash::{DefaultHasher, Hash, Hasher};

use prost::Message;
use stateright::{Checker, HasDiscoveries, Model, Property};

use super::forger::{Forger, PARCEL_BYTES, Shortcut};
use super::*;
use crate::store::Span;

const REUSE: &str = "no byte or pad is used twice";
const EXPOSURE: &str = "no stored key is exposed";
const DIFFERENCE: &str = "the ends store equal keys";
const RECOVERY: &str = "a key comes after a lost parcel";

#[derive(Debug, Clone, Copy, PartialEq)]
enum Move {
    Deliver(Place),
    /// With nothing to deliver, connections come back and Alice's pause ends.
    Rest,
    Divert(Place),
    ForgeParcel,
    ForgeConfirmation,
    // The rest are the faults.
    Drop(Place),
    Repeat(Place),
    /// The frame's numbers of bytes and pads are put back to zero.
    Rewind(Place),
    Draw(Place),
    Cut(usize),
    Crash(&'static str),
    TimeOut,
}

/// The moves that are left.
#[derive(Clone, Copy, Hash)]
struct Budget {
    faults: u8,
    /// Beside the faults, which may be crashes too.
    crashes: u8,
    diversions: u8,
    forgeries: u8,
    rests: u8,
}

struct Scenario {
    seed: u64,
    budget: Budget,
    shortcut: Option<Shortcut>,
}

#[derive(Debug, Clone)]
struct State {
    moves: Vec<Move>,
    digest: u64,
    next: Vec<Move>,
    /// The names of the properties that do not hold, and of those that have come true.
    findings: Vec<&'static str>,
}

struct World {
    chain: Chain,
    forger: Forger,
    budget: Budget,
    moves: Vec<Move>,
    /// For each link and side, the hash of its events.
    histories: [[u64; 2]; 3],
    /// By block, the key that an end has stored.
    stored: BTreeMap<u64, Vec<u8>>,
    differ: bool,
}

thread_local! {
    /// The latest state's, since a search in depth mostly goes on from there.
    static LATEST: RefCell<Option<World>> = const { RefCell::new(None) };
}

impl World {
    fn new(scenario: &Scenario) -> Self {
        let mut chain = Chain::new(scenario.seed, &[&["b"]], |_| {});
        let mut forger = Forger::new(scenario.shortcut);
        // Each side's share is one relay message and a half, so a second one needs a transfer.
        chain.stock_all(3 * PARCEL_BYTES as usize);
        if scenario.budget.forgeries > 0 {
            forger.plant(&mut chain);
        }
        let moves = Default::default();
        let histories = Default::default();
        let stored = Default::default();
        let mut world = Self {
            chain,
            forger,
            budget: scenario.budget,
            moves,
            histories,
            stored,
            differ: false,
        };
        world.follow_up();
        world
    }

    fn next_moves(&mut self) -> Vec<Move> {
        let Budget { faults, crashes, diversions, forgeries, rests } = self.budget;
        let mut moves = Vec::new();
        let busy: Vec<_> =
            self.chain.places().filter(|&place| !self.chain.side(place).inbox.is_empty()).collect();
        if faults + crashes > 0 {
            moves.extend(["a", "b", "d"].map(Move::Crash));
        }
        if faults > 0 {
            moves.push(Move::TimeOut);
            moves.extend((0..3).map(Move::Cut).chain(self.chain.places().skip(2).map(Move::Draw)));
        }
        if forgeries > 0 && self.forger.stolen(&self.chain).is_some() {
            moves.extend([Move::ForgeParcel, Move::ForgeConfirmation]);
        }
        for &place in &busy {
            let Some(kind) = self.chain.head(place) else { continue };
            if diversions > 0
                && matches!(kind, Kind::Draw(draw) if draw.order.as_ref().is_some_and(|order| order.transit))
            {
                moves.push(Move::Divert(place));
            }
            if faults > 0 {
                moves.extend([Move::Drop(place), Move::Repeat(place)]);
                moves.extend(
                    matches!(kind, Kind::Hello(_) | Kind::Grant(_)).then_some(Move::Rewind(place)),
                );
            }
        }
        moves.extend((busy.is_empty() && rests > 0).then_some(Move::Rest));
        moves.extend(busy.into_iter().map(Move::Deliver));
        moves
    }

    fn make(&mut self, next: Move) {
        let Self { chain, forger, budget, .. } = self;
        let all = chain.places().collect();
        let link = |link| Role::BOTH.map(|role| (link, role)).to_vec();
        let (count, touched): (Option<&mut u8>, Vec<Place>) = match next {
            Move::Deliver(_) => (None, Vec::new()),
            Move::Rest => (Some(&mut budget.rests), all),
            Move::Divert(place) => (Some(&mut budget.diversions), vec![place]),
            Move::ForgeParcel => (Some(&mut budget.forgeries), vec![chain.receiver(2)]),
            Move::ForgeConfirmation => (Some(&mut budget.forgeries), vec![(ENDS, Alice)]),
            Move::Drop(place) | Move::Repeat(place) | Move::Rewind(place) | Move::Draw(place) => {
                (Some(&mut budget.faults), vec![place])
            }
            Move::Cut(cut) => (Some(&mut budget.faults), link(cut)),
            Move::Crash(node) if budget.crashes > 0 => {
                (Some(&mut budget.crashes), chain.sides_of(node))
            }
            Move::Crash(node) => (Some(&mut budget.faults), chain.sides_of(node)),
            Move::TimeOut => (Some(&mut budget.faults), all),
        };
        count.into_iter().for_each(|count| *count -= 1);
        match next {
            Move::Deliver(place) => self.deliver(place),
            Move::Rest => {
                chain.mend_all();
                chain.pass_time(2000);
            }
            Move::Divert(place) => {
                forger.divert(chain, place);
                self.deliver(place);
            }
            Move::ForgeParcel => forger.forge_relay_message(chain),
            Move::ForgeConfirmation => forger.forge_confirmation(chain),
            Move::Drop((link, role)) => drop(chain.pair(link).side(role).inbox.pop_front()),
            Move::Repeat((link, role)) => {
                let inbox = &mut chain.pair(link).side(role).inbox;
                inbox.push_front(inbox[0].clone());
                self.deliver((link, role));
            }
            Move::Rewind(place) => {
                rewind(chain.head(place).unwrap());
                self.deliver(place);
            }
            Move::Draw(place) => forger.request_keys(chain, place),
            Move::Cut(link) => {
                chain.pair(link).cut();
                chain.mend(link);
            }
            Move::Crash(node) => {
                chain.crash(node);
                chain
                    .sides_of(node)
                    .into_iter()
                    .for_each(|(link, role)| chain.pair(link).start(role));
            }
            Move::TimeOut => chain.pass_time(31_000),
        }
        touched.into_iter().for_each(|place| self.note(place, format!("{next:?}")));
        self.moves.push(next);
        self.follow_up();
    }

    fn deliver(&mut self, place: Place) {
        self.note(place, self.chain.side(place).inbox[0].as_ref().map(Message::encode_to_vec));
        self.chain.pair(place.0).deliver(place.1, 1);
    }

    fn note(&mut self, (link, role): Place, event: impl Hash) {
        let history = &mut self.histories[link][role.index()];
        *history = digest_of((*history, event));
    }

    /// Hands on the handoffs, and the frames that bear on no key. Then looks at what the ends have
    /// stored.
    fn follow_up(&mut self) {
        while self.chain.places().any(|place| self.carry(place) || self.deliver_quiet(place)) {}
        self.chain.listen();
        self.forger.collect(&mut self.chain);
        for role in Role::BOTH {
            let store = self.chain.store((ENDS, role));
            for block in store.blocks().unwrap() {
                let key = store
                    .read_spans(&[Span { block: block.number, offset: 0, len: block.left() }])
                    .unwrap();
                self.differ |=
                    self.stored.entry(block.number).or_insert(key.to_vec())[..] != key[..];
            }
        }
    }

    fn carry(&mut self, from: Place) -> bool {
        let Some(pass) = self.chain.pair(from.0).side(from.1).handoffs.pop_front() else {
            return false;
        };
        let origin = self.histories[from.0][from.1.index()];
        if let Some(to) = self.chain.hand(from, self.forger.relay(pass)) {
            self.note(to, origin);
        }
        true
    }

    fn deliver_quiet(&mut self, place: Place) -> bool {
        let is_quiet = |frame: &proto::Frame| {
            matches!(frame.kind, None | Some(Kind::Ping(_) | Kind::Passages(_)))
        };
        let next = self.chain.side(place).inbox.front();
        let is_due = next.is_some_and(|frame| frame.as_ref().is_some_and(is_quiet));
        is_due && self.chain.pair(place.0).deliver(place.1, 1)
    }

    fn state(mut self) -> State {
        let findings = [
            (REUSE, self.chain.audit.reused.is_some()),
            (EXPOSURE, self.stored.values().any(|key| self.forger.knows(&self.chain, key))),
            (DIFFERENCE, self.differ),
            (RECOVERY, !self.stored.is_empty() && self.chain.audit.parcels.len() > 2),
        ];
        let state = State {
            digest: digest_of((self.histories, self.budget)),
            next: self.next_moves(),
            moves: self.moves.clone(),
            findings: findings
                .into_iter()
                .filter_map(|(name, is_found)| is_found.then_some(name))
                .collect(),
        };
        LATEST.set(Some(self));
        state
    }
}

fn rewind(kind: &mut Kind) {
    match kind {
        Kind::Grant(grant) => grant.spans.iter_mut().for_each(|spans| spans.offsets.fill(0)),
        Kind::Hello(hello) => {
            [&mut hello.drawn_by_alice, &mut hello.drawn_by_bob]
                .into_iter()
                .for_each(|drawn| drawn.fill(0));
            hello.received.fill(0);
            hello.next_alice_pad = None;
            hello.next_bob_pad = None;
            hello.next_block = 0;
        }
        _ => {}
    }
}

fn digest_of(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

impl Hash for State {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.digest.hash(hasher);
    }
}

impl PartialEq for State {
    fn eq(&self, other: &Self) -> bool {
        self.digest == other.digest
    }
}

impl Model for Scenario {
    type State = State;
    type Action = Move;

    fn init_states(&self) -> Vec<State> {
        vec![World::new(self).state()]
    }

    fn actions(&self, state: &State, actions: &mut Vec<Move>) {
        actions.extend(&state.next);
    }

    fn next_state(&self, state: &State, next: Move) -> Option<State> {
        let mut world =
            LATEST.take().filter(|world| world.moves == state.moves).unwrap_or_else(|| {
                let mut world = World::new(self);
                state.moves.iter().for_each(|&earlier| world.make(earlier));
                world
            });
        world.make(next);
        Some(world.state())
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always(REUSE, |_, state: &State| !state.findings.contains(&REUSE)),
            Property::always(EXPOSURE, |_, state: &State| !state.findings.contains(&EXPOSURE)),
            Property::always(DIFFERENCE, |_, state: &State| !state.findings.contains(&DIFFERENCE)),
            Property::sometimes(RECOVERY, |_, state: &State| state.findings.contains(&RECOVERY)),
        ]
    }
}

const FORGER: Budget = Budget { faults: 0, crashes: 0, diversions: 1, forgeries: 1, rests: 1 };

fn assert_safe(seed: u64, budget: Budget) {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let checker =
        Scenario { seed, budget, shortcut: None }.checker().threads(cores).spawn_dfs().join();
    println!("{} states", checker.unique_state_count());
    checker.assert_properties();
}

#[test]
fn a_forger_who_steals_a_relay_message_gets_no_key_stored() {
    assert_safe(0, FORGER);
}

#[test]
fn each_planted_shortcut_is_found() {
    use Shortcut::*;
    for shortcut in [NoHopTags, HopTagsFromDrawnBytes, ConfirmationFromKey, Resending] {
        let scenario =
            Scenario { seed: 0, budget: Budget { rests: 0, ..FORGER }, shortcut: Some(shortcut) };
        let checker =
            scenario.checker().finish_when(HasDiscoveries::AnyFailures).spawn_dfs().join();
        let path =
            checker.discovery(EXPOSURE).unwrap_or_else(|| panic!("{shortcut:?} was not found"));
        println!("{shortcut:?}: {:?}", path.into_actions());
    }
}

#[test]
#[ignore = "takes a minute; .ci/run runs it"]
fn no_single_fault_breaks_a_property() {
    assert_safe(2, Budget { faults: 1, diversions: 0, forgeries: 0, ..FORGER });
}

#[test]
#[ignore = "takes minutes"]
fn soak_model_with_a_crash_beside_the_forger() {
    assert_safe(1, Budget { crashes: 1, ..FORGER });
}
