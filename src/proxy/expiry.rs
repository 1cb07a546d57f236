//! Making a proxy take a stored response for expired, by changing the times in its header.

use super::{Proxy, apache, nginx};

/// The times of both proxies lie within this many bytes at the start of the file.
pub(crate) const TIMES_BYTES: usize = 56;

type Times = [u8; TIMES_BYTES];

fn get(times: &Times, at: usize) -> i64 {
    i64::from_ne_bytes(*times[at..].first_chunk().expect("the field lies within the times"))
}

fn set(times: &mut Times, at: usize, value: i64) {
    times[at..][..size_of::<i64>()].copy_from_slice(&value.to_ne_bytes());
}

impl Proxy {
    /// The start of a recognised file as it would be had the response expired. `None` if that cannot be done.
    ///
    /// Squid keeps the times in its own RAM, and never looks at those in the file again.
    pub(crate) fn expired(self, mut times: Times, now_secs: i64) -> Option<Times> {
        match self {
            Self::Nginx if times.starts_with(&nginx::VERSION.to_ne_bytes()) => {
                let (valid_until_secs, expired_secs) = (get(&times, nginx::VALID_UNTIL_AT), now_secs - 1);
                if valid_until_secs > expired_secs {
                    // It may be served stale during a refresh for as long as it could have been served at all.
                    let stale_secs = get(&times, nginx::STALE_WHILE_UPDATING_AT);
                    set(
                        &mut times,
                        nginx::STALE_WHILE_UPDATING_AT,
                        stale_secs.saturating_add(valid_until_secs - expired_secs),
                    );
                    set(&mut times, nginx::VALID_UNTIL_AT, expired_secs);
                }
            }
            // Apache compares the response's age with its `max-age`, whatever the expiry says. So it is made very old.
            Self::Apache if times.starts_with(&apache::RESPONSE_FORMAT.to_ne_bytes()) => {
                apache::TIMES_AT.into_iter().for_each(|at| set(&mut times, at, 1_000_000));
            }
            _ => return None,
        }
        Some(times)
    }
}
