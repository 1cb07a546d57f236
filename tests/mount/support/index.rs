//! Runs one test body for each kind of index.

/// A value of `--index`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Index {
    Basic,
    Set,
    Setmem,
    SetmemLru,
    Log,
    LogLru,
}

impl Index {
    pub fn name(self) -> &'static str {
        match self {
            Self::Basic => "basic",
            Self::Set => "set",
            Self::Setmem => "setmem",
            Self::SetmemLru => "setmem-lru",
            Self::Log => "log",
            Self::LogLru => "log-lru",
        }
    }

    /// Whether a new file may evict another at any fill, as it can where the heads are in a table on the disk.
    pub fn may_collide(self) -> bool {
        !matches!(self, Self::Log | Self::LogLru)
    }
}

/// Turns each named `fn(Index)` into one test for each index, such as `topic::body::log`.
macro_rules! each_index {
    ($($body:ident),+ $(,)?) => {
        $($crate::support::each_index!(@tests $body:
            basic = Basic, set = Set, setmem = Setmem, setmem_lru = SetmemLru, log = Log, log_lru = LogLru);)+
    };
    (@tests $body:ident: $($test:ident = $index:ident),+) => {
        mod $body {
            $(#[test]
            fn $test() {
                super::$body($crate::support::Index::$index);
            })+
        }
    };
}

/// The same with one index for each place of heads, the disk table and the log: for costly tests that do not depend on
/// what the index keeps in RAM.
macro_rules! each_placement {
    ($($body:ident),+ $(,)?) => {
        $($crate::support::each_index!(@tests $body: setmem = Setmem, log = Log);)+
    };
}

/// The same with the default index alone: for tests of what no index has a part in.
macro_rules! default_index {
    ($($body:ident),+ $(,)?) => {
        $($crate::support::each_index!(@tests $body: log = Log);)+
    };
}

pub(crate) use {default_index, each_index, each_placement};
