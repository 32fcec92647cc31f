//! The seeded search: one case for each seed, on all cores.

use std::num::NonZero;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

use crate::chance::Chance;
use crate::families::Family;
use crate::properties::{Breach, Outcome};
use crate::scenario::Scenario;
use crate::tally::Tally;

/// A search of at most this many cases prints the outcome of each.
const FEW_CASES: usize = 20;

pub struct Case {
    pub seed: u64,
    pub family: Family,
    pub scenario: Scenario,
    pub outcome: Outcome,
    /// What an honest link's first run gave, if it raised an alarm and was therefore run again.
    pub false_alarm: Option<Outcome>,
    pub seconds: f64,
}

/// Runs the cases, and prints each failure as it comes.
pub fn search(seeds: &[u64]) -> Tally {
    let next = AtomicUsize::new(0);
    let tally = Mutex::new(Tally::default());
    let work = || {
        while let Some(&seed) = seeds.get(next.fetch_add(1, Ordering::Relaxed)) {
            let case = Case::run(seed);
            case.print(seeds.len() <= FEW_CASES);
            tally.lock().unwrap().add(&case);
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().map_or(1, NonZero::get) {
            scope.spawn(work);
        }
    });
    tally.into_inner().unwrap()
}

impl Case {
    fn run(seed: u64) -> Self {
        let start = Instant::now();
        let family = Family::of(seed);
        let mut chance = Chance::new(seed);
        let scenario = (family.draw)(&mut chance);
        let mut attempt = || {
            catch_unwind(AssertUnwindSafe(|| Outcome::of(&scenario, &mut chance)))
                .unwrap_or_else(|_| Outcome::Failed("a panic".into()))
        };
        let mut outcome = attempt();
        let mut false_alarm = None;
        if outcome.is_alarm()
            && outcome.breach(family.kind, &scenario) == Some(Breach::HonestLinkRefused)
        {
            false_alarm = Some(std::mem::replace(&mut outcome, attempt()));
        }
        Self {
            seed,
            family,
            scenario,
            outcome,
            false_alarm,
            seconds: start.elapsed().as_secs_f64(),
        }
    }

    pub fn breach(&self) -> Option<Breach> {
        self.outcome.breach(self.family.kind, &self.scenario)
    }

    fn print(&self, even_if_right: bool) {
        let seed = self.seed;
        let family = self.family.name;
        if let Some(breach) = self.breach() {
            println!(
                "{breach:?} in {family}, seed {seed}: {}\n    {:?}\n    To run it alone: \
                 QDISTILL_EVE_SEED={seed} QDISTILL_EVE_CASES=1 \
                 cargo test --test eve soak -- --ignored --nocapture",
                self.outcome.describe(),
                self.scenario
            );
        } else if let Some(alarm) = &self.false_alarm {
            println!("A false alarm in {family}, seed {seed}: {}", alarm.describe());
        } else if even_if_right {
            println!("Right in {family}, seed {seed}: {}", self.outcome.describe());
        }
    }
}
