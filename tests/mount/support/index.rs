//! Runs one test body for each kind of index.

/// A value of `--index`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Index {
    Log,
}

impl Index {
    pub fn name(self) -> &'static str {
        match self {
            Self::Log => "log",
        }
    }

    /// Whether a new file may evict another at any fill, as it can where the heads are in a table on the disk.
    pub fn may_collide(self) -> bool {
        match self {
            Self::Log => false,
        }
    }
}

/// Turns each named `fn(Index)` into one test for each index, such as `topic::body::log`.
macro_rules! each_index {
    ($($body:ident),+ $(,)?) => {
        $($crate::support::each_index!(@tests $body: log = Log);)+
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

pub(crate) use each_index;
