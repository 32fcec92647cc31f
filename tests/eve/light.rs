//! Linearly polarised photons, and what a polarising beam splitter does to them.

use crate::chance::Chance;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Basis {
    Z,
    X,
}

/// One of the four states of BB84, which also names the detector that reports it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct State {
    pub basis: Basis,
    pub bit: bool,
}

/// The angles, in degrees, at which a device prepares or analyses the bit 0 of each basis.
#[derive(Debug, Clone, Copy)]
pub struct WavePlates {
    pub z: f64,
    pub x: f64,
}

/// When a photon arrives within its pulse. Detectors may differ in their efficiency for each.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Mode {
    Punctual,
    Early,
    Late,
}

#[derive(Debug, Clone, Copy)]
pub struct Photon {
    /// The angle of polarisation, in degrees.
    pub angle: f64,
    pub mode: Mode,
}

impl Basis {
    pub fn x_if(is_x: bool) -> Self {
        if is_x { Self::X } else { Self::Z }
    }
}

impl State {
    pub const ALL: [Self; 4] = [
        Self { basis: Basis::Z, bit: false },
        Self { basis: Basis::Z, bit: true },
        Self { basis: Basis::X, bit: false },
        Self { basis: Basis::X, bit: true },
    ];

    /// Returns the state's place in the order Z0, Z1, X0, X1.
    pub fn place(self) -> usize {
        2 * self.basis as usize + usize::from(self.bit)
    }

    pub fn orthogonal(self) -> Self {
        Self { bit: !self.bit, ..self }
    }
}

impl WavePlates {
    pub const CONJUGATE: Self = Self { z: 0.0, x: 45.0 };

    pub fn photon(self, state: State) -> Photon {
        Photon::at(self.angle(state.basis) + if state.bit { 90.0 } else { 0.0 })
    }

    pub fn measure(self, photon: Photon, basis: Basis, chance: &mut Chance) -> State {
        State { basis, bit: !chance.happens(photon.overlap(self.angle(basis))) }
    }

    fn angle(self, basis: Basis) -> f64 {
        match basis {
            Basis::Z => self.z,
            Basis::X => self.x,
        }
    }
}

impl Photon {
    pub fn at(angle: f64) -> Self {
        Self { angle, mode: Mode::Punctual }
    }

    /// Returns the chance of passing a polariser at `angle`, by Malus's law.
    pub fn overlap(self, angle: f64) -> f64 {
        (self.angle - angle).to_radians().cos().powi(2)
    }
}

impl Mode {
    pub fn delay_ns(self) -> f64 {
        match self {
            Self::Punctual => 0.0,
            Self::Early => -0.2,
            Self::Late => 0.2,
        }
    }
}
