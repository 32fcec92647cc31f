//! A search for keys that are longer than what a simulated eavesdropper lacks.
//!
//! The simulator shares no code with qdistill, and reaches it only through its public library.
//! docs/internals/known-eve.md describes the model, the bound and the commands.

mod attack;
mod attacked;
mod bound;
mod chance;
mod declaration;
mod families;
mod faulty;
mod forms;
mod knowledge;
mod light;
mod link;
mod memory_cost;
mod properties;
mod receiver;
mod recording;
mod scenario;
mod schemes;
mod search;
mod source;
mod tally;
mod textbook;

use families::{FAMILIES, Family};

/// This many consecutive seeds are enough to exercise every family, scheme and form.
const SHORT_SEARCH: usize = 248;

#[test]
fn a_short_search_finds_no_fault() {
    let seeds: Vec<u64> = (0..).take(SHORT_SEARCH).collect();
    let tally = search::search(&seeds);
    println!("{tally}");
    tally.assert_no_breach();
    tally.assert_not_vacuous();
}

#[test]
#[ignore = "takes many minutes"]
fn soak_against_a_known_eve() {
    let first_seed = number("QDISTILL_EVE_SEED").unwrap_or(0);
    let cases = number("QDISTILL_EVE_CASES").unwrap_or(10_000) as usize;
    let only = std::env::var("QDISTILL_EVE_FAMILY").ok();
    let is_wanted = |family: &Family| only.as_deref().is_none_or(|name| name == family.name);
    assert!(FAMILIES.iter().any(is_wanted), "no family has the name {only:?}");

    let seeds: Vec<u64> =
        (first_seed..).filter(|&seed| is_wanted(&Family::of(seed))).take(cases).collect();
    let tally = search::search(&seeds);
    println!("{tally}");
    tally.assert_no_breach();
    if only.is_none() && cases >= 2 * SHORT_SEARCH {
        tally.assert_not_vacuous();
    }
}

fn number(variable: &str) -> Option<u64> {
    let text = std::env::var(variable).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{variable} must be a whole number, not {text:?}")))
}
