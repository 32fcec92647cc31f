//! Carries what one link of this node hands another. No link ever waits for another.

use std::collections::HashMap;
use std::sync::{PoisonError, RwLock};

use tokio::sync::mpsc;

use super::handle::Input;
use qdistill_link::{Address, Pass};

/// Passes that may wait for one link. More are lost, which the ends notice.
const QUEUE: usize = 1024;

#[derive(Default)]
pub(crate) struct Switchboard(RwLock<HashMap<Address, Socket>>);

struct Socket {
    passes: mpsc::Sender<Box<Pass>>,
    inputs: mpsc::WeakSender<Input>,
}

impl Switchboard {
    /// Only a node that is in no chain has several links at one address.
    pub(super) fn plug(
        &self,
        address: Address,
        inputs: mpsc::WeakSender<Input>,
    ) -> mpsc::Receiver<Box<Pass>> {
        let (passes, receiver) = mpsc::channel(QUEUE);
        self.0
            .write()
            .unwrap_or_else(PoisonError::into_inner)
            .entry(address)
            .or_insert(Socket { passes, inputs });
        receiver
    }

    pub(super) fn carry(&self, pass: Box<Pass>) {
        let sockets = self.0.read().unwrap_or_else(PoisonError::into_inner);
        let Some(socket) = sockets.get(&pass.address()) else {
            drop(sockets);
            return pass.bounce(false).into_iter().for_each(|answer| self.carry(answer.into()));
        };
        // If the link's own queue is full, it is awake.
        if let (Ok(()), Some(inputs)) = (socket.passes.try_send(pass), socket.inputs.upgrade()) {
            let _ = inputs.try_send(Input::Wake);
        }
    }
}
