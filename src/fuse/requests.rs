//! Counts of the kernel's requests.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

macro_rules! operations {
    ($($operation:ident)*) => {
        #[derive(Debug, Clone, Copy)]
        pub(super) enum Operation { $($operation),* }

        const NAMES: &[&str] = &[$(stringify!($operation)),*];
    };
}

operations! {
    Lookup Forget Getattr Setattr Readlink Mknod Mkdir Unlink Rmdir Symlink Rename Link Open Read Write Flush Release Fsync
    Opendir Readdir Releasedir Fsyncdir Statfs Setxattr Getxattr Listxattr Removexattr Create Fallocate
}

#[derive(Default)]
pub(super) struct Requests([AtomicU64; NAMES.len()]);

impl Requests {
    pub(super) fn count(&self, operation: Operation) {
        self.0[operation as usize].fetch_add(1, Relaxed);
    }

    pub(super) fn by_name(&self) -> BTreeMap<String, u64> {
        NAMES.iter().zip(&self.0).map(|(name, count)| (name.to_lowercase(), count.load(Relaxed))).collect()
    }
}
