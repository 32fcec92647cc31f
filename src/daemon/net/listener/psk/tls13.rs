//! The calls of OpenSSL that pre-shared keys need under TLS 1.3 with SHA-384.

use std::ffi::{CString, c_int};
use std::sync::Arc;
use std::{ptr, slice};

use foreign_types::ForeignTypeRef;
use openssl::error::ErrorStack;
use openssl::ssl::{SslContextBuilder, SslRef};
use openssl_sys::{SSL, SSL_CIPHER, SSL_CTX, SSL_SESSION, TLS1_3_VERSION};

use qdistill_site::trust::Psk;

const PRE_SHARED_KEY: u32 = 41;

type Callback = unsafe extern "C" fn(*mut SSL, *const u8, usize, *mut *mut SSL_SESSION) -> c_int;

unsafe extern "C" {
    fn SSL_CTX_set_psk_find_session_callback(context: *mut SSL_CTX, callback: Callback);
    fn SSL_get_pending_cipher(ssl: *const SSL) -> *const SSL_CIPHER;
    fn SSL_SESSION_new() -> *mut SSL_SESSION;
    fn SSL_SESSION_set1_master_key(session: *mut SSL_SESSION, key: *const u8, len: usize) -> c_int;
    fn SSL_SESSION_set_cipher(session: *mut SSL_SESSION, cipher: *const SSL_CIPHER) -> c_int;
    fn SSL_SESSION_set_protocol_version(session: *mut SSL_SESSION, version: c_int) -> c_int;
}

/// Finds the pre-shared key with the ID that a client names.
pub(super) trait Find {
    fn find(ssl: &mut SslRef, id: &[u8]) -> Option<Arc<Psk>>;
}

pub(super) fn find_keys_with<F: Find>(context: &mut SslContextBuilder) {
    // SAFETY: the context is live, and the callback has the type that OpenSSL declares.
    unsafe { SSL_CTX_set_psk_find_session_callback(context.as_ptr(), find_session::<F>) }
}

/// The bytes of the extension `pre_shared_key`. This is `None` outside the callback for the
/// client's hello.
pub(super) fn offered_keys(ssl: &SslRef) -> Option<&[u8]> {
    let mut start = ptr::null();
    let mut len = 0;
    // SAFETY: `ssl` is live. The bytes last until the handshake goes on, which needs it mutably.
    unsafe {
        let has = openssl_sys::SSL_client_hello_get0_ext(
            ssl.as_ptr(),
            PRE_SHARED_KEY,
            &mut start,
            &mut len,
        ) == 1;
        (has && !start.is_null()).then(|| slice::from_raw_parts(start, len))
    }
}

pub(super) fn set_suites(ssl: &mut SslRef, names: &str) -> Result<(), ErrorStack> {
    let names = CString::new(names).unwrap_or_default();
    // SAFETY: both pointers are live, and OpenSSL keeps neither.
    let done = unsafe { openssl_sys::SSL_set_ciphersuites(ssl.as_ptr(), names.as_ptr()) };
    if done == 1 { Ok(()) } else { Err(ErrorStack::get()) }
}

/// Gives OpenSSL the key of `id` for the suite that it has chosen, or no session. 0 ends the handshake.
unsafe extern "C" fn find_session<F: Find>(
    ssl: *mut SSL,
    id: *const u8,
    len: usize,
    out: *mut *mut SSL_SESSION,
) -> c_int {
    // SAFETY: OpenSSL passes its live connection, `len` bytes at `id`, and a place for a session,
    // which it then owns. The setters copy what they are given.
    unsafe {
        *out = ptr::null_mut();
        let id = if len == 0 { &[] } else { slice::from_raw_parts(id, len) };
        let Some(psk) = F::find(SslRef::from_ptr_mut(ssl), id) else { return 1 };
        let cipher = SSL_get_pending_cipher(ssl);
        let session = SSL_SESSION_new();
        let is_set = !cipher.is_null()
            && !session.is_null()
            && SSL_SESSION_set1_master_key(session, psk.key.as_ptr(), psk.key.len()) == 1
            && SSL_SESSION_set_cipher(session, cipher) == 1
            && SSL_SESSION_set_protocol_version(session, TLS1_3_VERSION) == 1;
        if is_set {
            *out = session;
        } else {
            openssl_sys::SSL_SESSION_free(session);
        }
        is_set.into()
    }
}
