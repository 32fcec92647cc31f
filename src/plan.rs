//! Predicting the secret key rate of a link, with [`plan`](crate::plan()).
//!
//! ```
//! use qdistill::plan::Request;
//! use qdistill::{Estimate, Options};
//!
//! let mut link = Request::default();
//! link.distance = 25.0;
//! link.pulse_rate = Some(1e8);
//! // The empty lists leave the intensities and their probabilities to be chosen.
//! let options = Options::new().decoy(&[], &[]).estimate(Estimate::Sample);
//!
//! let plan = qdistill::plan(&link, &options)?;
//! assert!(plan.secret_bits > 0 && plan.intensities.len() == 3);
//! assert!(plan.bits_per_pulse < plan.asymptotic_bits_per_pulse);
//! # Ok::<(), qdistill::plan::Error>(())
//! ```

pub use qdistill_lab::plan::{Against, Error, Plan, Request, UnknownAxis, Warning};
