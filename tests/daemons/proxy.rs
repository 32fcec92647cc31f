//! A TCP relay between the daemons, which can be slow or cut. Its buffers have no end.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, mpsc};
use std::thread;
use std::time::{Duration, Instant};

pub struct Proxy {
    pub address: String,
    sockets: Arc<Mutex<Vec<TcpStream>>>,
    closed: Arc<AtomicBool>,
    /// The bytes that the target has sent, and those sent to it.
    carried: [Arc<AtomicU64>; 2],
}

impl Proxy {
    /// `delay` applies in each direction.
    pub fn to(target: &str, delay: Duration) -> Self {
        Self::limited(target, delay, f64::INFINITY)
    }

    pub fn limited(target: &str, delay: Duration, bits_a_second: f64) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let proxy = Self {
            address,
            sockets: Arc::default(),
            closed: Arc::default(),
            carried: Default::default(),
        };
        let carried = proxy.carried.clone();
        let target = target.to_owned();
        let sockets = proxy.sockets.clone();
        let closed = proxy.closed.clone();
        thread::spawn(move || {
            for near in
                listener.incoming().flatten().take_while(|_| !closed.load(Ordering::Relaxed))
            {
                let Ok(far) = TcpStream::connect(&target) else { continue };
                for ((from, to), count) in [(&far, &near), (&near, &far)].into_iter().zip(&carried)
                {
                    let _ = to.set_nodelay(true);
                    relay(
                        from.try_clone().unwrap(),
                        to.try_clone().unwrap(),
                        delay,
                        bits_a_second,
                        count.clone(),
                    );
                }
                sockets.lock().unwrap().extend([near, far]);
            }
        });
        proxy
    }

    pub fn carried(&self) -> [u64; 2] {
        self.carried.each_ref().map(|count| count.load(Ordering::Relaxed))
    }

    pub fn cut(&self) {
        for socket in self.sockets.lock().unwrap().drain(..) {
            let _ = socket.shutdown(Shutdown::Both);
        }
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.closed.store(true, Ordering::Relaxed);
        let _ = TcpStream::connect(&self.address);
        self.cut();
    }
}

fn relay(
    mut from: TcpStream,
    mut to: TcpStream,
    delay: Duration,
    bits_a_second: f64,
    carried: Arc<AtomicU64>,
) {
    let (sender, receiver) = mpsc::channel::<(Instant, Vec<u8>)>();
    thread::spawn(move || {
        let mut buffer = vec![0; if bits_a_second.is_finite() { 1460 } else { 1 << 16 }];
        let mut free = Instant::now();
        while let Ok(count @ 1..) = from.read(&mut buffer) {
            free = free.max(Instant::now())
                + Duration::from_secs_f64(8.0 * count as f64 / bits_a_second);
            let _ = sender.send((free + delay, buffer[..count].to_vec()));
        }
    });
    thread::spawn(move || {
        for (due, bytes) in receiver {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            if to.write_all(&bytes).is_err() {
                break;
            }
            carried.fetch_add(bytes.len() as u64, Ordering::Relaxed);
        }
        let _ = to.shutdown(Shutdown::Both);
    });
}
