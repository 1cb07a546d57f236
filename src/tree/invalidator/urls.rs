//! Searching the catalog's list of keys for those that a URL stands for.

use crate::error::Result;
use crate::proxy::{Seek, UrlPattern};
use crate::store::ids::Key;
use crate::store::listings::{URL_ROW_BYTES, url_of_row, url_row};
use crate::store::{Row, Store};

/// Few rows are read at a time, since most reads are followed by a jump.
const ROWS_AT_ONCE: usize = 32;

/// Some rows of a list with their files, and the row at which to go on, if any.
pub(crate) type Members = (Vec<(Row, Key)>, Option<Row>);

/// The row at which a search begins.
pub(crate) fn first_row(pattern: &UrlPattern) -> Row {
    match pattern.seek(b"", URL_ROW_BYTES) {
        Seek::To(key) => url_row(&key, false),
        Seek::Next | Seek::End => url_row(b"", false),
    }
}

/// The next files whose keys may match, which may be none. Their heads have the last word.
pub(crate) fn next_matches(store: &mut Store, pattern: &UrlPattern, from: &Row) -> Result<Members> {
    let mut members = store.members_from(&url_row(b"", false), from, ROWS_AT_ONCE)?;
    let next = members.get(ROWS_AT_ONCE - 1).and_then(|(row, _)| {
        let next = row.clone().successor();
        match pattern.seek(url_of_row(row), URL_ROW_BYTES) {
            Seek::Next => Some(next),
            Seek::To(key) => Some(url_row(&key, false).max(next)),
            Seek::End => None,
        }
    });
    members.retain(|(row, _)| match url_of_row(row) {
        cut if cut.len() == URL_ROW_BYTES => pattern.seek(cut, URL_ROW_BYTES) == Seek::Next,
        whole => pattern.may_match(whole),
    });
    Ok((members, next))
}
