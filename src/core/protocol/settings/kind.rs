//! The forms that a setting's value can have.

/// The form of a setting's value.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Name,
    Number,
    /// A list of numbers. For a range, one number stands for both ends.
    Numbers,
    Count,
    Boolean,
}

impl Kind {
    /// What a value of this kind is, for messages.
    pub fn description(self) -> &'static str {
        match self {
            Self::Name => "a name",
            Self::Number => "a number",
            Self::Numbers => "a list of numbers",
            Self::Count => "a whole number",
            Self::Boolean => "true or false",
        }
    }
}
