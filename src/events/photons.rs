//! Whether a source that is declared as single photons behaves as a laser.

use crate::secrecy::{Code, Finding};

/// Background light and dark counts also click beside a single photon. While the error rate leaves
/// any key, they do so less than this share as often as a laser's second photon would.
const BACKGROUND_SHARE: f64 = 0.5;
/// An honest count has this much evidence against it, in nats, in under one block of 1e5.
const EVIDENCE: f64 = 12.0;

/// A finding if two detectors clicked in one pulse so often, where a laser would give `of_a_laser`.
pub(crate) fn check_coincidences(seen: u64, of_a_laser: f64) -> Option<Finding> {
    let count = seen as f64;
    let allowed = (BACKGROUND_SHARE * of_a_laser).max(1.0);
    let evidence = count * libm::log(count / allowed) - count + allowed;
    (count > allowed && evidence > EVIDENCE).then(|| {
        Code::UndeclaredLaser.because(format!(
            "THE KEY IS NOT SECRET IF THE SOURCE IS A LASER: two of Bob's detectors clicked in one pulse \
             {seen} times, where a laser would give about {of_a_laser:.0}, and single photons none. The source \
             qubit means no second photon, ever. A laser needs the source decoy."
        ))
    })
}
