//! Finding the clocks and the coincidences of two recordings, with [`coincide`](crate::coincide()).
//!
//! ```
//! use qdistill::simulate::{self, EntangledPairs, Recording, Taggers};
//!
//! // Files would be given as `Input::file("alice.ptu").channels("1=Z0,2=Z1,3=X0,4=X1")`.
//! let mut pairs = EntangledPairs::default();
//! pairs.seconds = 1.0;
//! let mut request = simulate::Request::new(Recording::EntangledTags(pairs, Taggers::default()));
//! request.seed = Some(1);
//! let recorded = qdistill::simulate(&request)?;
//!
//! let found = qdistill::coincide(recorded.alice, recorded.bob, &Default::default())?;
//! assert!((found.drift_ppm - Taggers::default().drift_ppm).abs() < 0.01);
//! assert!(found.z.errors < found.z.sifted / 20);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

pub use qdistill_lab::coincide::{
    BasisCounts, Coincidences, Delays, Error, Request, Side, TagCounts,
};
