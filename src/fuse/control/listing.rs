//! How `hashcachefs list` talks to a mount.
//!
//! It writes a query to the control file, so only those who can purge can ask. Then it reads an attribute of that
//! descriptor until it comes back empty. An attribute has neither a size to be known first nor pages to be cached.

use std::ffi::CStr;

use crate::control::words::{self, Words};
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::store::record::encode;
use crate::tree::{Inventory, Query};

/// Successive reads of this attribute give one stream of encoded items.
pub(crate) const LISTING_ATTRIBUTE: &CStr = c"user.cache.listing";
const VERB: &[u8] = b"?list ";

/// An empty word stands for no condition.
pub(crate) fn query_line(query: &Query) -> Vec<u8> {
    let [tag, url] = [&query.tag, &query.url].map(|word| words::quote(word.as_deref().unwrap_or_default()));
    [VERB, &tag, b" ", &url, b"\n"].concat()
}

/// `None` if the line is not meant as a query.
pub(super) fn parse_query(line: &[u8]) -> Option<Result<Query>> {
    let mut words = Words::new(line.strip_prefix(VERB)?);
    let given = |word: Vec<u8>| (!word.is_empty()).then_some(word);
    Some(match (words.word(), words.word(), words.rest()) {
        (Ok(Some(tag)), Ok(Some(url)), []) => Ok(Query { tag: given(tag), url: given(url) }),
        _ => Err(Error::invalid("a malformed query; use `hashcachefs list`")),
    })
}

pub(super) struct Listing {
    /// This is `None` once the walk has ended.
    inventory: Option<Inventory>,
    unread: Vec<u8>,
}

impl Listing {
    pub(super) fn new(engine: &Engine, query: Query) -> Self {
        Self { inventory: Some(engine.maintain(|tree| tree.begin_inventory(query))), unread: Vec::new() }
    }

    /// Returns the next bytes, at most `room_bytes`. The result is empty only at the end of the listing.
    pub(super) fn read(&mut self, engine: &Engine, room_bytes: usize) -> Result<Vec<u8>> {
        while let Some(inventory) = self.inventory.as_mut().filter(|_| self.unread.is_empty()) {
            match engine.read(|tree| tree.continue_inventory(inventory))? {
                Some(items) => self.unread.extend(items.iter().flat_map(encode)),
                None => self.inventory = None,
            }
        }
        Ok(self.unread.drain(..room_bytes.min(self.unread.len())).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    proptest::proptest! {
        #![proptest_config(crate::simulation::fuzz::config(256))]

        #[test]
        fn queries_read_back(tag: Option<Vec<u8>>, url: Option<Vec<u8>>) {
            let [tag, url] = [tag, url].map(|word| word.filter(|word| !word.is_empty()));
            let query = Query { tag, url };
            assert_eq!(parse_query(&query_line(&query)).unwrap().unwrap(), query);
        }
    }
}
