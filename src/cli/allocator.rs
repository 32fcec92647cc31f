//! Tunes the allocator that the command runs on.

use qdistill_os::memory_limit;

/// Has the allocator keep freed pages for ten seconds instead of one, unless the environment says
/// otherwise. The next large block then finds them, instead of faulting in fresh ones.
#[allow(unsafe_code)]
pub(super) fn keep_freed_pages() {
    /// `mi_option_purge_delay`, which the bindings leave out.
    const PURGE_DELAY: libmimalloc_sys::mi_option_t = 15;
    // SAFETY: it takes no pointer, and is called before any other thread could read the option.
    unsafe { libmimalloc_sys::mi_option_set_default(PURGE_DELAY, 10_000) }
}

/// Under a limit on memory, has both allocators reserve no more addresses than they use.
#[allow(unsafe_code)]
pub fn spare_address_space() {
    /// `mi_option_arena_reserve`, which the bindings leave out.
    const ARENA_RESERVE: libmimalloc_sys::mi_option_t = 23;
    if memory_limit().is_none() {
        return;
    }
    // SAFETY: it takes no pointer, and a thread that still reads the old value only reserves more.
    unsafe { libmimalloc_sys::mi_option_set(ARENA_RESERVE, 0) };
    // SAFETY: it takes no pointer, and may be called at any time.
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1)
    };
}
