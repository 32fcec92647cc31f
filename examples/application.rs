//! One side draws a key and hides a message under it, as a one-time pad. The other fetches the key, and reads it.
//!
//!     application send ALICE_CONFIG "a message" | application receive BOB_CONFIG
//!
//! Only the key's ID travels with the message. A pad does not show tampering, so real use adds a tag.

use std::time::Duration;

use qdistill::Key;
use qdistill::client::{Application, Request};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["send", config, message] => {
            let request = Request::new()
                .size_bits((8 * message.len()).try_into()?)
                .wait(Duration::from_secs(60));
            let drawn = Application::from_config(config).await?.get(&request).await?.remove(0);
            println!("{} {}", drawn.id, hex::encode(padded(message.as_bytes(), &drawn.key)));
        }
        ["receive", config] => {
            let line = std::io::read_to_string(std::io::stdin())?;
            let (id, hidden) =
                line.trim().split_once(' ').ok_or("give a line that `send` printed")?;
            // A key is served once, so a replayed message fails here.
            let fetched =
                Application::from_config(config).await?.fetch([id], None).await?.remove(0);
            println!("{}", String::from_utf8(padded(&hex::decode(hidden)?, &fetched.key))?);
        }
        _ => return Err("give `send CONFIG MESSAGE` or `receive CONFIG`".into()),
    }
    Ok(())
}

fn padded(bytes: &[u8], key: &Key) -> Vec<u8> {
    bytes.iter().zip(key.expose()).map(|(byte, pad)| byte ^ pad).collect()
}
