//! The lines on the detectors' memory: the dead time and the afterpulses.

use super::super::estimate;
use super::super::memory::Memory;
use super::{Advice, two_digits_up, up};
use qdistill_core::protocol::{Declared, Role};
use qdistill_core::timing::{DETECTORS, USUAL_SPREAD};

const USUAL_SPREAD_NS: f64 = USUAL_SPREAD as f64 / 1e3;
/// This chance of an afterpulse leaves no key. It stands in where the counts give no bound.
const UNBOUNDED: f64 = 0.5;

impl Advice<'_> {
    pub(super) fn on_memory(&mut self) {
        let receivers: Vec<(Role, Memory)> = Role::BOTH
            .into_iter()
            .filter_map(|role| Some((role, self.measured.memory(role.index())?)))
            .collect();
        if receivers.is_empty() {
            return;
        }
        // A loop repeats each detector's clicks, as afterpulses do.
        if self.analysis.loop_length.is_some() {
            return self.line("# dead_time_ns", "..", "a looping pattern does not show it");
        }
        let width = self.detectors().filter_map(|detector| detector.fwhm_ns).fold(0.0, f64::max);
        let stated = self.given.declared.timing_spread_ns;
        let spread = stated.unwrap_or(USUAL_SPREAD_NS).max(two_digits_up(5.0 * width));
        if spread != USUAL_SPREAD_NS {
            self.line("timing_spread_ns", spread, "");
        }
        let afterpulses = self.on_afterpulses(&receivers);
        let least = self.least_dead_time(&receivers);
        let late = |dead_time: f64| {
            let bounds = receivers.iter().map(|(_, memory)| memory.most_after(1e3 * dead_time));
            let [all, least_late] = afterpulses;
            up(bounds.fold(0.0, f64::max), 5).max(least_late).min(all)
        };
        let Some(least) = least else { return };

        // A longer dead time leaves fewer isolated clicks, but fewer late afterpulses too.
        let edges = receivers.iter().flat_map(|(_, memory)| memory.edges_of_excess());
        let longer = edges.map(|edge| two_digits_up(edge / 1e3)).filter(|&time| time > least);
        let mut times: Vec<f64> = longer.chain([least]).collect();
        times.sort_by(|one, other| other.total_cmp(one));
        times.dedup();
        let key = |time: &&f64| {
            let declared =
                Declared { late_afterpulse: Some(late(**time)), ..self.advised.declared.clone() };
            estimate::merit(self.analysis, self.measured, &declared, **time)
        };
        // Of equal ones, this takes the last and shortest.
        let dead_time = *times.iter().max_by_key(key).unwrap_or(&least);
        self.advised.dead_time_ns = Some(dead_time);
        let why = if dead_time > least {
            format!("it gives the most key, though {least} is enough for the detectors to recover")
        } else if self.given.dead_time_ns == Some(least) {
            String::new()
        } else {
            "the counts show full recovery by then: a data sheet may allow less".into()
        };
        self.line("dead_time_ns", dead_time, &why);
        if afterpulses[0] > 0.0 {
            let untils =
                receivers.iter().map(|(_, own)| own.until(1e3 * dead_time).min(own.reach()));
            let until = two_digits_up(untils.fold(0.0, f64::max) / 1e6);
            let why =
                format!("the part after dead_time_ns, as far as {until} µs: add any slower ones");
            self.line("late_afterpulse", late(dead_time), &why);
        }
        self.on_rates(dead_time + spread);
    }

    /// Returns the dead time that was declared, unless the counts contradict it. Otherwise it is the one that they show.
    fn least_dead_time(&mut self, receivers: &[(Role, Memory)]) -> Option<f64> {
        let memories = || receivers.iter().map(|(_, memory)| memory);
        let dead = memories().map(Memory::still_dead).fold(0.0, f64::max) / 1e3;
        let shown = memories().try_fold(0.0, |most: f64, own| Some(most.max(own.full_recovery()?)));
        let shown = shown.map(|time| two_digits_up(time / 1e3).clamp(1.0, 1e7));
        let is_short_after = |stated: f64| memories().any(|own| own.is_short_after(1e3 * stated));
        match self.given.dead_time_ns {
            Some(stated) if shown.is_some_and(|shown| shown <= stated) => Some(stated),
            Some(stated) if stated > 0.0 && stated >= dead && !is_short_after(stated) => {
                Some(stated)
            }
            Some(stated) => {
                let raised = shown.unwrap_or(two_digits_up(4.0 * dead.max(stated)).clamp(1.0, 1e7));
                self.advised.problems.push(format!(
                    "dead_time_ns is {stated}, but the detectors have not recovered by then. Raise it to {raised}."
                ));
                Some(raised)
            }
            None if shown.is_none() => {
                self.line(
                    "# dead_time_ns",
                    "..",
                    "these counts do not show it: see the data sheets",
                );
                self.advised.problems.push(
                    "The clicks are too few to show when every detector has recovered. Record for longer, or declare \
                     dead_time_ns from the data sheets."
                        .into(),
                );
                None
            }
            None => shown,
        }
    }

    /// Returns the bound on all afterpulses, and the least that the bound on the late ones may be.
    fn on_afterpulses(&mut self, receivers: &[(Role, Memory)]) -> [f64; 2] {
        let declared = self.given.declared;
        let stated = declared.afterpulse.unwrap_or(0.0);
        let mut bounds = [stated, declared.late_afterpulse.unwrap_or(stated)];
        let mut why = "";
        let mut faintest: f64 = 0.0;
        for (role, memory) in receivers {
            let Some((detector, chance)) = memory.worst() else { continue };
            let bound = up(chance.bound(), 4).min(0.99);
            faintest = faintest.max(bound);
            let Some(end) = memory.end_of_excess else { continue };
            bounds[0] = bounds[0].max(bound);
            let who = role.title();
            if end > memory.reach() {
                self.advised.problems.push(format!(
                    "{who}'s detectors still click too often {:.1} µs after their own clicks, which is as far as these \
                     counts reach, so they give no bound on the afterpulses. Measure at a lower rate and with steady \
                     light, or declare afterpulse from the data sheets.",
                    memory.reach() / 1e6
                ));
                if stated == 0.0 {
                    bounds = [bounds[0].max(UNBOUNDED); 2];
                    why = "not measured: it leaves no key until you replace it";
                }
            } else if bound > 1.5 * stated && chance.value > stated {
                self.advised.problems.push(format!(
                    "{who}'s detector {} clicks again after up to {:.2}% of its clicks, and afterpulse allows {:.2}%. \
                     Declare that. If the second click comes within a few ns, it is ringing, which must be filtered out.",
                    DETECTORS[detector],
                    100.0 * bound,
                    100.0 * stated
                ));
            }
        }
        // Once one receiver shows afterpulses, the line must cover what could hide in the other's noise.
        if receivers.iter().any(|(_, memory)| memory.end_of_excess.is_some()) {
            bounds[0] = bounds[0].max(faintest);
        }
        if bounds[0] > 0.0 {
            self.line("afterpulse", bounds[0], why);
        } else {
            let why = format!(
                "none shows, but {faintest} could hide in the noise, and more if they are slow: see the data sheets"
            );
            self.line("# afterpulse", "..", &why);
        }
        bounds
    }

    /// Says if too few clicks have no other within `guard_ns`.
    fn on_rates(&mut self, guard_ns: f64) {
        for role in Role::BOTH {
            let Some(tags) = &self.measured.sides[role.index()].tags else { continue };
            let rate = tags.clicks.totals().iter().sum::<u64>() as f64 / tags.clicks.seconds();
            let kept = libm::exp(-2e-9 * rate * guard_ns);
            if kept < 0.8 {
                self.advised.problems.push(format!(
                    "{} has {rate:.3e} clicks a second, and only the {:.0}% with no other within dead_time_ns can make \
                     key. Lower the rate, or declare a shorter time if the data sheets allow it.",
                    role.title(),
                    100.0 * kept
                ));
            }
        }
    }
}
