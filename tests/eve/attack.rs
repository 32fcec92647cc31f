//! What Eve does to the light, and the notes that she keeps.
//!
//! A note may hold only what Eve chose or measured. The bound is sound only for that reason.

use crate::chance::Chance;
use crate::light::{Basis, Mode, Photon, State, WavePlates};
use crate::receiver::{Cause, Detectors};

/// No photon of Eve's comes earlier than this before the signal that it belongs to.
pub const LONGEST_LEAD_NS: f64 = 2000.0;

#[derive(Debug, Clone, Default)]
pub struct Eve {
    /// Each tactic, with the share of the signals on which she uses it.
    pub tactics: Vec<(Tactic, f64)>,
    pub steering: Steering,
}

#[derive(Debug, Clone, Copy)]
pub enum Tactic {
    /// She measures a photon in a random one of her two bases, and resends copies of the result.
    Intercept { plates: WavePlates, copies: usize },
    /// She entangles each photon with a quantum memory, which flips its bit and its phase
    /// independently, each with this chance. No attack on BB84 learns more for its errors.
    Entangle { disturbance: f64 },
    /// She passes a random state, and blocks this share of the orthogonal one.
    Filter { blocks: f64 },
    /// She stores one of several photons until the bases are public, and forwards one other.
    /// She blocks this share of the lone photons.
    Split { blocks: f64 },
    /// She makes the light early or late, which favours some detectors.
    Shift,
    /// She sends photons of a random state some time after the signal. They go unnoticed where the
    /// signal has left their detector dead. With a negative lag they blind detectors beforehand.
    /// She shortens each lag by up to the share `scatter`, so that her photons form no peak.
    Probe { target: Side, lag_ns: f64, scatter: f64, photons: usize },
    /// She keeps three of Bob's detectors busy, tests the fourth while the signal may have left it
    /// dead, and asks again later. That last click follows a quiet time only if the test failed.
    Barrage { dead_ns: f64 },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Side {
    Alice,
    Bob,
}

/// How Eve chooses when to attack.
#[derive(Debug, Clone, Copy, Default)]
pub enum Steering {
    #[default]
    Steady,
    /// She attacks for this many signals, and then pauses for as many.
    Bursts { signals: usize, pause: Pause },
    /// She is told at once when a probe has made a click, and then pauses for this many signals.
    WhileUnnoticed { signals: usize, pause: Pause },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Pause {
    PassLight,
    BlockLight,
}

/// What Eve holds about one signal.
#[derive(Clone, Copy)]
pub struct Note {
    pub time_ns: f64,
    /// The place of the tactic in her list.
    pub tactic: usize,
    pub holding: Holding,
}

#[derive(Clone, Copy)]
pub enum Holding {
    /// The state that she measured, favoured or sent.
    State(State),
    Mode(Mode),
    /// A photon that she has yet to measure.
    Photon(Photon),
    /// The quantum memory of [`Tactic::Entangle`].
    Entangled {
        disturbance: f64,
    },
}

/// The receivers that Eve can shine light into.
pub struct Targets<'a, 'b> {
    pub alice: Option<&'a mut Detectors<'b>>,
    pub bob: &'a mut Detectors<'b>,
}

/// Eve at work.
pub struct Attack<'a> {
    eve: &'a Eve,
    chance: Chance,
    signals: usize,
    noticed_probes: usize,
    paused_until: usize,
    pub notes: Vec<Note>,
}

impl<'a> Attack<'a> {
    pub fn new(eve: &'a Eve, seed: u64) -> Self {
        Self {
            eve,
            chance: Chance::new(seed),
            signals: 0,
            noticed_probes: 0,
            paused_until: 0,
            notes: Vec::new(),
        }
    }

    /// Acts on a signal of at least one photon, and leaves in `photons` what goes on to Bob.
    pub fn meet(&mut self, time_ns: f64, photons: &mut Vec<Photon>, mut targets: Targets) {
        match self.pause(targets.noticed_probes()) {
            Some(Pause::PassLight) => return,
            Some(Pause::BlockLight) => return photons.clear(),
            None => {}
        }
        let mut draw = self.chance.between(0.0, 1.0);
        let chosen = self.eve.tactics.iter().position(|(_, share)| {
            draw -= share;
            draw < 0.0
        });
        let Some(place) = chosen else { return };
        let tactic = self.eve.tactics[place].0;
        if let Some(holding) = tactic.apply(time_ns, photons, &mut targets, &mut self.chance) {
            self.notes.push(Note { time_ns, tactic: place, holding });
        }
    }

    fn pause(&mut self, noticed_probes: usize) -> Option<Pause> {
        self.signals += 1;
        match self.eve.steering {
            Steering::Steady => None,
            Steering::Bursts { signals, pause } => {
                (self.signals / signals % 2 == 1).then_some(pause)
            }
            Steering::WhileUnnoticed { signals, pause } => {
                if noticed_probes > self.noticed_probes {
                    self.noticed_probes = noticed_probes;
                    self.paused_until = self.signals + signals;
                }
                (self.signals < self.paused_until).then_some(pause)
            }
        }
    }
}

impl Tactic {
    fn apply(
        self,
        time_ns: f64,
        photons: &mut Vec<Photon>,
        targets: &mut Targets,
        chance: &mut Chance,
    ) -> Option<Holding> {
        match self {
            Self::Intercept { plates, copies } => {
                let result = plates.measure(photons[0], Basis::x_if(chance.happens(0.5)), chance);
                *photons = vec![plates.photon(result); copies];
                Some(Holding::State(result))
            }
            Self::Entangle { disturbance } => {
                for photon in photons.iter_mut() {
                    if chance.happens(disturbance) {
                        photon.angle = 90.0 - photon.angle;
                    }
                    if chance.happens(disturbance) {
                        photon.angle = -photon.angle;
                    }
                }
                Some(Holding::Entangled { disturbance })
            }
            Self::Filter { blocks } => {
                let favoured = chance.pick(&State::ALL);
                let axis = WavePlates::CONJUGATE.photon(favoured).angle;
                photons.retain_mut(|photon| {
                    let offset = (photon.angle - axis).to_radians();
                    let along = offset.cos();
                    let across = offset.sin() * (1.0 - blocks).sqrt();
                    photon.angle = axis + across.atan2(along).to_degrees();
                    chance.happens(along * along + across * across)
                });
                Some(Holding::State(favoured))
            }
            Self::Split { blocks } => {
                let stored = photons.get(1).copied();
                let is_blocked = stored.is_none() && chance.happens(blocks);
                photons.truncate(usize::from(!is_blocked));
                stored.map(Holding::Photon)
            }
            Self::Shift => {
                let mode = chance.pick(&[Mode::Early, Mode::Late]);
                photons.iter_mut().for_each(|photon| photon.mode = mode);
                Some(Holding::Mode(mode))
            }
            Self::Probe { target, lag_ns, scatter, photons } => {
                let lag_ns = lag_ns * chance.between(1.0 - scatter, 1.0);
                let state = chance.pick(&State::ALL);
                for _ in 0..photons {
                    targets.shine(target, time_ns + lag_ns, state);
                }
                Some(Holding::State(state))
            }
            Self::Barrage { dead_ns } => {
                let tested = chance.pick(&State::ALL);
                let volleys =
                    [(0.03, 48, tested.orthogonal()), (0.78, 19, tested), (1.58, 10, tested)];
                for (start, count, state) in volleys {
                    let start = start + chance.between(0.0, 0.015);
                    for place in 0..count {
                        let lag_ns = dead_ns * (start + 0.011 * f64::from(place));
                        targets.shine(Side::Bob, time_ns + lag_ns, state);
                    }
                }
                Some(Holding::State(tested))
            }
        }
    }
}

impl Targets<'_, '_> {
    fn shine(&mut self, side: Side, time_ns: f64, state: State) {
        let detectors = match side {
            Side::Alice => self.alice.as_mut().expect("only entangled pairs give Alice a receiver"),
            Side::Bob => &mut self.bob,
        };
        detectors.expect(time_ns, Cause::Probe(WavePlates::CONJUGATE.photon(state)));
    }

    fn noticed_probes(&self) -> usize {
        self.bob.noticed_probes + self.alice.as_ref().map_or(0, |alice| alice.noticed_probes)
    }
}
