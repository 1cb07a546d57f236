//! Keys as names of the root directory. This mapping is a part of the store's format.
//!
//! A `%` means something only before one of `CODES`, and is itself escaped only there, so most names are their own keys.

use std::borrow::Cow;

use crate::store::checksum::Secret;
use crate::tree::MAX_NAME_BYTES;

const CODES: [&[u8]; 5] = [b"00", b"25", b"2E", b"2F", b"--"];
/// Alone it is the empty key. In a longer name it stands for the rest of a long key, whose hash follows.
const ELISION: &[u8] = b"%--";
const RESERVED: [&[u8]; 3] = [b".", b"..", b".hashcache"];
/// Each gives 64 bits of a long key's hash. No directory has these numbers, so no other hash shares them.
const HASH_SCOPES: [u64; 2] = [u64::MAX, u64::MAX - 1];
const KEPT_BYTES: usize = MAX_NAME_BYTES - ELISION.len() - 16 * HASH_SCOPES.len();

pub(super) fn name<'k>(key: &'k [u8], secret: &Secret) -> Cow<'k, [u8]> {
    if key.is_empty() {
        return Cow::Borrowed(ELISION);
    }
    let is_plain = |nth: usize| key[nth] > b'/' || escape(key, nth).is_none();
    if key.len() <= MAX_NAME_BYTES && (0..key.len()).all(is_plain) {
        return Cow::Borrowed(key);
    }
    let mut name = Vec::with_capacity(MAX_NAME_BYTES + 1);
    for (nth, &byte) in key.iter().enumerate().take(MAX_NAME_BYTES + 1) {
        match escape(key, nth) {
            Some(escaped) => name.extend_from_slice(escaped),
            None => name.push(byte),
        }
    }
    if name.len() > MAX_NAME_BYTES {
        let [high, low] = HASH_SCOPES.map(|scope| secret.hash(scope, key));
        name.truncate(KEPT_BYTES);
        name.extend_from_slice(ELISION);
        name.extend_from_slice(format!("{high:016x}{low:016x}").as_bytes());
    }
    Cow::Owned(name)
}

/// What stands for a byte of a key, unless it stands for itself.
fn escape(key: &[u8], nth: usize) -> Option<&'static [u8; 3]> {
    match key[nth] {
        0 => Some(b"%00"),
        b'/' => Some(b"%2F"),
        b'%' if CODES.iter().any(|code| key[nth + 1..].starts_with(code)) => Some(b"%25"),
        b'.' if nth == 0 && RESERVED.contains(&key) => Some(b"%2E"),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    const SECRET: Secret = Secret([7; 16]);

    #[test]
    fn short_keys_of_awkward_bytes_get_distinct_valid_names() {
        let alphabet = b"%25EF0-./\0";
        let (mut keys, mut names) = (vec![Vec::new()], HashSet::new());
        while let Some(key) = keys.pop() {
            let name = name(&key, &SECRET).into_owned();
            assert!(!name.is_empty() && !name.contains(&0) && !name.contains(&b'/') && !RESERVED.contains(&&name[..]));
            assert!(names.insert(name), "{key:?} has the name of another key");
            if key.len() < 5 {
                keys.extend(alphabet.map(|byte| [&key[..], &[byte]].concat()));
            }
        }
        assert_eq!(names.len(), 111_111);
    }

    #[test]
    fn the_name_of_a_long_key_is_not_its_own_key() {
        let long = name(&[b'k'; 256], &SECRET);
        assert_eq!(long.len(), MAX_NAME_BYTES);
        assert_ne!(name(&long, &SECRET), long);
        assert_eq!(*name(&[b'k'; 255], &SECRET), [b'k'; 255]);
    }
}
