//! A network that nothing can leave.

use std::fs::File;
use std::marker::PhantomData;
use std::process::Command;

use super::{run, sys};

/// While it lives, this thread and all that it starts are in a new network namespace with only loopback. Servers
/// borrow it, so none can start elsewhere; and as the namespace is private, they can use fixed ports.
pub struct Network {
    previous: File,
    bound_to_thread: PhantomData<*const ()>,
}

impl Network {
    pub fn loopback_only() -> Self {
        sys::isolate_descriptors();
        let previous = File::open("/proc/thread-self/ns/net").unwrap();
        sys::unshare_network().expect("cannot create a network namespace, which takes root with CAP_SYS_ADMIN");
        let network = Self { previous, bound_to_thread: PhantomData };
        run(Command::new("ip").args(["link", "set", "lo", "up"]));
        network
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        // Matters only when tests share a thread, and staying in the namespace harms none of them.
        let _ = sys::enter_network(&self.previous);
    }
}
