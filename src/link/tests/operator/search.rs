//! stateright tries every short sequence of deeds, and a seeded simulation long ones with new
//! blocks between.

use std::hash::{Hash, Hasher};

use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use stateright::{Checker, HasDiscoveries, Model, Property};

use super::*;

const ONE_KEY: &str = "never two different keys under one ID";
const SERVICE: &str = "key is served after some deed";

struct Scenario {
    past: Past,
    daemons: Daemons,
    depth: usize,
}

/// A link cannot be cloned, so a state keeps the deeds that led to it, and they are replayed.
#[derive(Debug, Clone, Default, PartialEq)]
struct State {
    deeds: Vec<Deed>,
    has_clash: bool,
    has_served: bool,
}

impl Hash for State {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        format!("{:?}", self.deeds).hash(hasher);
    }
}

fn deeds_on(link: usize) -> Vec<Deed> {
    let on_one_side =
        |role| [Deed::RecoverOne(link, role), Deed::ReuseKey(link, role), Deed::Revoke(link, role)];
    let mut deeds = vec![Deed::Repatch, Deed::Refill(link)];
    deeds.extend(Role::BOTH.into_iter().flat_map(on_one_side));
    deeds
}

impl Model for Scenario {
    type State = State;
    type Action = Deed;

    fn init_states(&self) -> Vec<State> {
        vec![State::default()]
    }

    /// The two links are alike, so the deeds are done to the first.
    fn actions(&self, state: &State, actions: &mut Vec<Deed>) {
        if state.deeds.len() < self.depth {
            actions.extend(deeds_on(0));
        }
    }

    fn next_state(&self, state: &State, next: Deed) -> Option<State> {
        let deeds = [&state.deeds[..], &[next]].concat();
        let mut network = Network::new(self.past, self.daemons);
        deeds.iter().for_each(|&deed| network.suffer(deed));
        Some(State { deeds, has_clash: network.has_clash, has_served: network.shared > 0 })
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always(ONE_KEY, |_, state: &State| !state.has_clash),
            Property::sometimes(SERVICE, |_, state: &State| state.has_served),
        ]
    }
}

/// An older peer with a copy of the pre-shared key cannot be told from the right one, so that case
/// is missing.
const DEFENDED: [(Past, Daemons); 7] = [
    (Past::Own, Daemons::Current),
    (Past::CopiedKey, Daemons::Current),
    (Past::Migrated, Daemons::Current),
    (Past::MigratedCopy, Daemons::Current),
    (Past::Own, Daemons::OlderPeers),
    (Past::Migrated, Daemons::OlderPeers),
    (Past::Own, Daemons::Tricked),
];

fn assert_safe(depth: usize) {
    for (past, daemons) in DEFENDED {
        let checker = Scenario { past, daemons, depth }.checker().spawn_dfs().join();
        println!("{past:?}, {daemons:?}: {} states", checker.unique_state_count());
        checker.assert_properties();
    }
}

/// Says whether two different keys came under one ID.
fn simulate(seed: u64, past: Past, daemons: Daemons) -> bool {
    let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(seed);
    let mut network = Network::new(past, daemons);
    for number in 1..=6 {
        let deeds = deeds_on(rng.random_range(0..2));
        // The first two are what brings strangers together, so they are tried most.
        let deeds = if rng.random() { &deeds[..2] } else { &deeds[..] };
        network.suffer(*deeds.choose(&mut rng).unwrap());
        if rng.random_ratio(1, 3) {
            for pair in &mut network.links {
                drop(pair.submit_both(number, 4000, false));
                pair.settle();
            }
        }
    }
    network.has_clash
}

#[test]
fn no_two_deeds_give_different_keys_under_one_id() {
    assert_safe(2);
}

#[test]
#[ignore = "takes minutes"]
fn soak_model_with_four_deeds_of_the_operator() {
    assert_safe(4);
}

#[test]
fn no_seeded_run_of_deeds_gives_different_keys_under_one_id() {
    for (seed, (past, daemons)) in (0..60).zip(DEFENDED.into_iter().cycle()) {
        assert!(!simulate(seed, past, daemons), "seed {seed}, {past:?}, {daemons:?}");
    }
}

#[test]
fn both_searches_find_the_fault_when_the_defences_are_taken_out() {
    let scenario = Scenario { past: Past::Own, daemons: Daemons::Defenceless, depth: 2 };
    let checker = scenario.checker().finish_when(HasDiscoveries::AnyFailures).spawn_bfs().join();
    let deeds = checker.discovery(ONE_KEY).expect("it was not found").into_actions();
    assert_eq!(deeds, [Deed::Repatch, Deed::Refill(0)]);
    assert!((0..60).any(|seed| simulate(seed, Past::Own, Daemons::Defenceless)));
}
