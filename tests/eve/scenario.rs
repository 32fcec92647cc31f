//! One experiment in full: the link, how it is recorded, and what qdistill is told.

use qdistill::{Distilled, Error};

use crate::declaration::{Channels, Declaration, Protocol};
use crate::forms::Form;
use crate::link::Link;
use crate::recording::{Recorder, Recording, Recordings};

#[derive(Debug, Clone)]
pub struct Scenario {
    pub link: Link,
    pub recorder: Recorder,
    pub alices_form: Form,
    pub bobs_form: Form,
    pub protocol: Protocol,
    pub declared: Declaration,
}

impl Scenario {
    /// Runs the product.
    pub fn distill(&self, recordings: &Recordings) -> Result<Distilled, Error> {
        let input = |side, form: Form, recording: &Recording, channels: &Option<Channels>| {
            let input = form.input(side, recording);
            match channels {
                Some(channels) => channels.describe(input),
                None => input,
            }
        };
        let alice = input("alice", self.alices_form, &recordings.alice, &self.declared.alice);
        let bob = input("bob", self.bobs_form, &recordings.bob, &self.declared.bob);
        qdistill::distill(alice, bob, &self.declared.options(&self.protocol))
    }
}
