//! Counts of the kernel's requests.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

macro_rules! operations {
    ($($operation:ident)*) => {
        #[derive(Debug, Clone, Copy)]
        pub(crate) enum Operation { $($operation),* }

        impl Operation {
            pub(crate) const ALL: &[Self] = &[$(Self::$operation),*];
        }
    };
}

operations! {
    Lookup Forget Getattr Setattr Readlink Mknod Mkdir Unlink Rmdir Symlink Rename Link Open Read Write Flush Release Fsync
    Opendir Readdir Releasedir Fsyncdir Statfs Setxattr Getxattr Listxattr Removexattr Create Fallocate
}

pub(crate) const OPERATION_COUNT: usize = Operation::ALL.len();

impl Operation {
    pub(crate) fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }
}

#[derive(Default)]
pub(crate) struct Requests([AtomicU64; OPERATION_COUNT]);

impl Requests {
    /// Also starts the request's clock.
    pub(crate) fn count(&self, operation: Operation) {
        self.0[operation as usize].fetch_add(1, Relaxed);
        super::latency::start(operation);
    }

    pub(crate) fn by_name(&self) -> BTreeMap<String, u64> {
        Operation::ALL.iter().zip(&self.0).map(|(operation, count)| (operation.name(), count.load(Relaxed))).collect()
    }
}
