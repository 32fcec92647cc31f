//! The optical link from the source, through the fibre and past Eve, to the clicks.

use crate::attack::{Attack, Eve, LONGEST_LEAD_NS, Note, Targets};
use crate::chance::Chance;
use crate::receiver::{Cause, Click, Detectors, Receiver};
use crate::source::{Emission, Pulses, Source};

/// The detectors are on for this long before the first pulse and after the last.
pub const MARGIN_NS: f64 = 20_000.0;

#[derive(Debug, Clone)]
pub struct Link {
    pub source: Source,
    pub period_ns: f64,
    /// The share of photons that the fibre brings as far as Eve.
    pub transmission: f64,
    pub eve: Eve,
    /// The chance that a photon is turned into the orthogonal one after it has passed Eve.
    pub noise: f64,
    pub bob: Receiver,
    /// The run ends after this many emissions, not counting the public pattern.
    pub emissions: usize,
}

/// All that happened in one run.
pub struct Truth<'a> {
    pub alice: Sender<'a>,
    pub bob: Vec<Click>,
    /// In the order of time.
    pub notes: Vec<Note>,
}

pub enum Sender<'a> {
    Pulses(Pulses<'a>),
    Clicks(Vec<Click>),
}

/// Everything that follows the source.
struct Line<'a> {
    link: &'a Link,
    attack: Attack<'a>,
    bob: Detectors<'a>,
    chance: Chance,
    now_ns: f64,
    emissions: usize,
}

impl Link {
    pub fn run(&self, chance: &mut Chance) -> Truth<'_> {
        let mut line = Line {
            link: self,
            attack: Attack::new(&self.eve, chance.seed()),
            bob: Detectors::new(&self.bob, self.period_ns, -MARGIN_NS, chance.seed()),
            chance: Chance::new(chance.seed()),
            now_ns: 0.0,
            emissions: 0,
        };
        let alice = match &self.source {
            Source::Prepared(transmitter) => {
                let mut pulses = Pulses::new(transmitter, chance);
                while line.emissions < self.emissions {
                    line.carry(pulses.emit(self.transmission, chance), None);
                }
                Sender::Pulses(pulses)
            }
            Source::Entangled(pairs) => {
                let mut alice =
                    Detectors::new(&pairs.alice, self.period_ns, -MARGIN_NS, chance.seed());
                let mut periods = 0.0;
                while line.emissions < self.emissions {
                    let emission =
                        pairs.emit(periods, self.period_ns, self.transmission, &mut alice, chance);
                    periods = emission.periods;
                    line.carry(emission, Some(&mut alice));
                    alice.advance(line.now_ns - LONGEST_LEAD_NS);
                }
                Sender::Clicks(alice.finish(line.now_ns + MARGIN_NS))
            }
        };
        Truth { alice, bob: line.bob.finish(line.now_ns + MARGIN_NS), notes: line.attack.notes }
    }

    /// Returns Bob's receiver, and Alice's if she has one.
    pub fn receivers(&self) -> Vec<&Receiver> {
        match &self.source {
            Source::Prepared(_) => vec![&self.bob],
            Source::Entangled(pairs) => vec![&self.bob, &pairs.alice],
        }
    }

    pub fn receivers_mut(&mut self) -> Vec<&mut Receiver> {
        match &mut self.source {
            Source::Prepared(_) => vec![&mut self.bob],
            Source::Entangled(pairs) => vec![&mut self.bob, &mut pairs.alice],
        }
    }
}

impl<'a> Line<'a> {
    fn carry(&mut self, emission: Emission, alice: Option<&mut Detectors<'a>>) {
        let mut photons = emission.photons;
        self.now_ns = emission.periods * self.link.period_ns;
        self.bob.advance(self.now_ns - LONGEST_LEAD_NS);
        // Eve has nothing to learn from the public pattern, and wants Bob to find it.
        if !emission.is_public {
            self.emissions += 1;
            if !photons.is_empty() {
                self.attack.meet(self.now_ns, &mut photons, Targets { alice, bob: &mut self.bob });
            }
        }
        for mut photon in photons {
            if self.chance.happens(self.link.noise) {
                photon.angle += 90.0;
            }
            self.bob.expect(self.now_ns + photon.mode.delay_ns(), Cause::Signal(photon));
        }
    }
}
