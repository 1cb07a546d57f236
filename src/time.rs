//! Instants, and the clock behind a trait so that a test can replace it.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

const NANOS_PER_SEC: i128 = 1_000_000_000;

/// Wall-clock time, as files carry it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Time {
    pub secs: i64,
    pub nanos: u32,
}

impl Time {
    pub(crate) fn from_nanos(nanos: i128) -> Self {
        let secs = nanos.div_euclid(NANOS_PER_SEC).clamp(i64::MIN.into(), i64::MAX.into()) as i64;
        Self { secs, nanos: nanos.rem_euclid(NANOS_PER_SEC) as u32 }
    }

    pub(crate) fn as_nanos(self) -> i128 {
        i128::from(self.secs) * NANOS_PER_SEC + i128::from(self.nanos)
    }

    pub(crate) fn plus(self, duration: Duration) -> Self {
        Self::from_nanos(self.as_nanos() + duration.as_nanos() as i128)
    }

    /// Zero if `earlier` is later.
    pub(crate) fn since(self, earlier: Self) -> Duration {
        let nanos = (self.as_nanos() - earlier.as_nanos()).max(0);
        Duration::new(u64::try_from(nanos / NANOS_PER_SEC).unwrap_or(u64::MAX), (nanos % NANOS_PER_SEC) as u32)
    }
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        Self::from_nanos(match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        })
    }
}

impl From<Time> for SystemTime {
    fn from(time: Time) -> Self {
        let epoch = Time::default();
        let converted = if time >= epoch {
            UNIX_EPOCH.checked_add(time.since(epoch))
        } else {
            UNIX_EPOCH.checked_sub(epoch.since(time))
        };
        converted.unwrap_or(UNIX_EPOCH)
    }
}

pub(crate) trait Clock: Send + Sync {
    fn now(&self) -> Time;
}

pub(crate) struct SystemClock;

impl Clock for SystemClock {
    fn now(&self) -> Time {
        SystemTime::now().into()
    }
}
