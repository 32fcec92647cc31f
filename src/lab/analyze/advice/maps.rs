//! Finding a channel map that has detectors in the wrong basis.

use super::super::Table;
use super::super::measured::Measured;
use super::Advice;
use qdistill_core::protocol::Role;

/// A detector follows a state if it clicks this many times as often for it as for any other.
const CLEARLY: f64 = 1.3;

impl Advice<'_> {
    pub(super) fn on_maps(&mut self) {
        for role in [Role::Bob, Role::Alice] {
            let channels = self.given.channels[role.index()].as_ref();
            let Some(channels) = channels.filter(|map| map.has_both_bases()) else { continue };
            let table = Measured::table_of(role.index(), &self.analysis.table);
            let Some(followers) = followers(&table) else { continue };
            if followers[0] < 2 && followers[1] < 2 {
                return;
            }
            // Bits that are declared as inverted stay so.
            let column = |detector| match role {
                Role::Alice => detector,
                Role::Bob => self.measured.tally.column_of(detector),
            };
            return self.advised.problems.push(format!(
                "Some of {}'s detectors follow the other basis than the map says. Run this again with {}_channels = \"{}\".",
                role.title(),
                role.name(),
                channels.rearranged([0, 1, 2, 3].map(|detector| column(followers[column(detector)])))
            ));
        }
    }
}

/// Returns for each row the column that follows it, if each column follows one row and shuns that row's opposite.
fn followers(table: &Table) -> Option<[usize; 4]> {
    let mut followers = [None; 4];
    for column in 0..4 {
        let shares = table.map(|row| row[column] as f64 / row.iter().sum::<u64>().max(1) as f64);
        let mut rows = [0, 1, 2, 3];
        rows.sort_by(|&one, &other| shares[one].total_cmp(&shares[other]));
        let [least, _, second, most] = rows;
        if least == most ^ 1 && shares[most] > CLEARLY * shares[second] {
            followers[most] = Some(column);
        }
    }
    Some([followers[0]?, followers[1]?, followers[2]?, followers[3]?])
}
