//! The two sides of a link.

/// Alice holds the bits that become the key; Bob corrects his to match.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    /// Alice sends the pulses, or has the first receiver of entangled pairs.
    Alice,
    /// Bob detects the pulses, or has the second receiver of entangled pairs.
    Bob,
}

impl Role {
    #[doc(hidden)]
    pub const BOTH: [Self; 2] = [Self::Alice, Self::Bob];

    /// The name with a capital, for sentences.
    #[doc(hidden)]
    pub fn title(self) -> &'static str {
        ["Alice", "Bob"][self.index()]
    }

    #[doc(hidden)]
    pub fn peer(self) -> Self {
        match self {
            Self::Alice => Self::Bob,
            Self::Bob => Self::Alice,
        }
    }

    /// The side's position in an array of two, where Alice comes first.
    #[doc(hidden)]
    pub fn index(self) -> usize {
        self as usize
    }

    #[doc(hidden)]
    pub fn name(self) -> &'static str {
        match self {
            Self::Alice => "alice",
            Self::Bob => "bob",
        }
    }
}
