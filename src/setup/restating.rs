//! The file's keys mean what they mean to `distill`. A command that models the link may have another
//! flag for the same quantity, or another meaning for the same flag.

use qdistill_core::length::whole::Share;

use crate::entry::numbers;
use crate::{Given, SetupFile};

impl SetupFile {
    /// Restates the entries for a model of the link, which `takes` only some keys. Its user has `given` others.
    pub fn restate_for_model(&mut self, given: &Given, takes: impl Fn(&str) -> bool) {
        let text = |key: &str| given.get(key).or(self.get(key).map(|entry| &entry.text)).cloned();
        let number = |key: &str| {
            let ends = numbers(&text(key)?)?;
            Some(ends.iter().sum::<f64>() / ends.len() as f64)
        };
        let lacks = |key: &str| takes(key) && text(key).is_none();
        let foreign = |key: &str| number(key).filter(|_| !takes(key));

        let dark_count = foreign("dark_count_rate").zip(number("pulse_rate"));
        let dark_count = dark_count.filter(|_| lacks("dark_count"));

        let splitter = number("passive_splitter");
        let bobs = foreign("bob_x_probability");
        // A model that takes no share has one chance for both sides, unless a splitter gives Bob's.
        let alices = match (foreign("alice_x_probability"), foreign("x_share"), splitter) {
            (Some(alices), ..) if splitter.is_some() || bobs == Some(alices) => {
                Some(("alice_x_probability", alices))
            }
            (None, Some(share), Some(0.5)) => Some(("x_share", share)),
            (None, Some(share), None) => {
                Share::new(&[share]).ok().map(|share| ("x_share", share.chance_of_each()))
            }
            _ => None,
        };
        let alices = alices.filter(|_| lacks("key_basis_share"));
        let has_key_in_x = takes("key_basis")
            && text("key_basis").is_some_and(|basis| basis.eq_ignore_ascii_case("X"));
        // To a model that takes no share, passive_splitter is the X arm's share, and not the weaker arm's.
        let x_arm = bobs.filter(|_| !takes("x_share") && self.get("passive_splitter").is_some());

        if let Some((per_second, pulse_rate)) = dark_count {
            self.restate("dark_count_rate", "dark_count", per_second / pulse_rate);
        }
        if let Some(share) = x_arm {
            self.restate("bob_x_probability", "passive_splitter", share);
        }
        if let Some((key, chance)) = alices {
            let share = if has_key_in_x { chance } else { 1.0 - chance };
            self.restate(key, "key_basis_share", share);
            if splitter.is_none() && bobs.is_some() {
                self.absorb("bob_x_probability");
            }
        }
    }
}
