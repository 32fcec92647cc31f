//! How two parties' messages travel.

use std::io::{self, Read, Write};

/// Carries whole messages, in order. They hold no secret.
///
/// Both sides send a first message of under 1 KiB before either receives, so `send` must not wait for
/// the peer to take that. Timeouts are the transport's: an error of any kind ends the block.
pub trait Transport {
    /// Sends one message.
    fn send(&mut self, message: Vec<u8>) -> io::Result<()>;

    /// Waits for the peer's next message. A true peer's has at most `limit` bytes, so give a longer one no memory.
    fn receive(&mut self, limit: usize) -> io::Result<Vec<u8>>;
}

/// A [`Transport`] over a stream of bytes, such as a socket. Each message follows its length, in 8 bytes, big-endian.
///
/// On TCP, set `nodelay` and timeouts for both reading and writing.
#[derive(Debug)]
pub struct Framed<S>(S);

impl<S: Read + Write> Framed<S> {
    /// The stream must block, and carry nothing else meanwhile.
    pub fn new(stream: S) -> Self {
        Self(stream)
    }
}

impl<S: Read + Write> Transport for Framed<S> {
    fn send(&mut self, mut message: Vec<u8>) -> io::Result<()> {
        // One write, so that no short packet waits for an acknowledgement.
        message.splice(..0, (message.len() as u64).to_be_bytes());
        self.0.write_all(&message).and_then(|()| self.0.flush())
    }

    fn receive(&mut self, limit: usize) -> io::Result<Vec<u8>> {
        let mut length = [0; 8];
        let mut message = Vec::new();
        self.0.read_exact(&mut length)?;
        let length = u64::from_be_bytes(length);
        if length > limit as u64 {
            return Err(io::Error::new(
                io::ErrorKind::InvalidData,
                "a message is too large for its block, so the other end is no qdistill party",
            ));
        }
        // Memory grows with the bytes that come, not with the length that is claimed.
        let count = (&mut self.0).take(length).read_to_end(&mut message)?;
        if count as u64 == length { Ok(message) } else { Err(io::ErrorKind::UnexpectedEof.into()) }
    }
}
