//! Seeing how a file is read, with [`inspect`](crate::inspect()).
//!
//! ```
//! use qdistill::inspect::Contents;
//! use qdistill::{Input, Role};
//!
//! // A file on disk would be given as `Input::file("bob.csv")`.
//! let table = Input::contents("bob.csv", "id,bit,basis\n3,1,Z\n8,0,X\n").columns("index=id");
//!
//! let inspection = qdistill::inspect(&table, Some(Role::Bob))?;
//! assert_eq!(inspection.format, "csv");
//! assert!(matches!(inspection.contents, Contents::Events { events: 2, last_index: 8, .. }));
//! # Ok::<(), qdistill::inspect::Error>(())
//! ```

pub use qdistill_lab::inspect::{Contents, Error, Inspection, Table};
