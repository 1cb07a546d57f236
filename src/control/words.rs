//! The words of control lines and attribute values: ids, paths, weights and instants.

use std::time::Duration;

use crate::error::{Error, Result};
use crate::store::meta::{Dependency, Origin, Weight};
use crate::time::Time;

pub(crate) const MAX_ID_BYTES: usize = 1024;
pub(crate) const MAX_IDS_PER_FILE: usize = 1024;
const WEIGHT_DIGITS: usize = 6;
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

/// Strips what editors and shells put around text.
pub(crate) fn trim(text: &[u8]) -> &[u8] {
    text.strip_prefix(BYTE_ORDER_MARK).unwrap_or(text).trim_ascii()
}

/// The trimmed lines of a text. A carriage return ends a line too.
pub(crate) fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(|&byte| byte == b'\n' || byte == b'\r').map(trim)
}

/// Text that is safe to log, cut to a readable length.
pub(crate) fn shown(text: &[u8]) -> String {
    format!("\"{}{}\"", text[..text.len().min(120)].escape_ascii(), if text.len() > 120 { "..." } else { "" })
}

/// A word that `Words` reads back as these bytes.
pub(crate) fn quote(word: &[u8]) -> Vec<u8> {
    let is_plain = |byte: &u8| (byte.is_ascii_graphic() || !byte.is_ascii()) && !b"\"',=".contains(byte);
    if !word.is_empty() && word.iter().all(is_plain) && trim(word) == word {
        return word.to_vec();
    }
    let mut quoted = vec![b'"'];
    for &byte in word {
        if byte.is_ascii() && byte != b'\'' { quoted.extend(byte.escape_ascii()) } else { quoted.push(byte) }
    }
    quoted.push(b'"');
    quoted
}

/// What is left of a line or a value.
pub(crate) struct Words<'a>(&'a [u8]);

impl<'a> Words<'a> {
    pub(crate) fn new(text: &'a [u8]) -> Self {
        Self(trim(text))
    }

    pub(crate) fn rest(&self) -> &'a [u8] {
        self.0
    }

    /// The next word, which is in quotes or ends at white space.
    pub(crate) fn word(&mut self) -> Result<Option<Vec<u8>>> {
        let word = self.until(u8::is_ascii_whitespace)?;
        if self.0.first().is_some_and(|byte| !byte.is_ascii_whitespace()) {
            return Err(Error::invalid("a closing quote must be followed by a space"));
        }
        self.0 = self.0.trim_ascii_start();
        Ok(word)
    }

    /// All that is left, spaces included, unless it is in quotes.
    pub(crate) fn phrase(&mut self) -> Result<Option<Vec<u8>>> {
        self.until(|_| false)
    }

    fn until(&mut self, ends: impl Fn(&u8) -> bool) -> Result<Option<Vec<u8>>> {
        match self.0.first() {
            None => Ok(None),
            Some(&mark @ (b'"' | b'\'')) => self.quoted(mark).map(Some).ok_or_else(|| {
                Error::invalid(r#"a quote is not closed, or has an escape other than \\ \" \n \r \t \xHH"#)
            }),
            Some(_) => Ok(self.0.split_off(..self.0.iter().position(ends).unwrap_or(self.0.len())).map(<[u8]>::to_vec)),
        }
    }

    fn quoted(&mut self, mark: u8) -> Option<Vec<u8>> {
        let (mut rest, mut word) = (&self.0[1..], Vec::new());
        loop {
            word.push(match *rest.split_off_first()? {
                byte if byte == mark => break,
                b'\\' if mark == b'"' => match *rest.split_off_first()? {
                    b'n' => b'\n',
                    b'r' => b'\r',
                    b't' => b'\t',
                    b'x' => rest
                        .split_off(..2)?
                        .iter()
                        .try_fold(0, |byte, &digit| Some(byte << 4 | char::from(digit).to_digit(16)? as u8))?,
                    byte @ (b'\\' | b'"' | b'\'') => byte,
                    _ => return None,
                },
                byte => byte,
            });
        }
        self.0 = rest;
        Some(word)
    }
}

/// The canonical form of a path from the mount's root: a slash before each name, and `/` alone for the root.
pub(crate) fn path(text: &[u8]) -> Result<Vec<u8>> {
    let mut names = Vec::new();
    for name in text.split(|&byte| byte == b'/') {
        match name {
            b"" | b"." => {}
            b".." => {
                _ = names.pop().ok_or_else(|| Error::invalid(format!("{} leads out of the mount", shown(text))))?
            }
            _ if name.contains(&0) => return Err(Error::invalid("a path cannot hold a zero byte")),
            _ => names.push(name),
        }
    }
    Ok([&b"/"[..], &names.join(&b'/')].concat())
}

/// The canonical form of an id.
pub(crate) fn id(text: &[u8]) -> Result<Vec<u8>> {
    if !(1..=MAX_ID_BYTES).contains(&text.len()) {
        return Err(Error::invalid(format!("an id must have 1 to {MAX_ID_BYTES} bytes")));
    }
    if text.contains(&0) {
        return Err(Error::invalid("an id cannot hold a zero byte; is the text in UTF-16?"));
    }
    if text.starts_with(b"/") { path(text) } else { Ok(text.to_vec()) }
}

/// A decimal number without a sign, times ten to the power of `digits`. Further decimals are dropped.
fn decimal(text: &[u8], digits: usize) -> Option<u128> {
    let mut parts = text.splitn(2, |&byte| byte == b'.');
    let (whole, fraction) = (parts.next()?, parts.next().unwrap_or_default());
    if whole.len() + fraction.len() == 0 || !whole.iter().chain(fraction).all(u8::is_ascii_digit) {
        return None;
    }
    let mut all = whole.iter().chain(fraction.iter().chain(std::iter::repeat(&b'0')).take(digits));
    all.try_fold(0_u128, |number, digit| number.checked_mul(10)?.checked_add((digit - b'0').into()))
}

pub(crate) fn weight(text: &[u8]) -> Result<Weight> {
    let millionths = decimal(text, WEIGHT_DIGITS).and_then(|number| number.try_into().ok());
    millionths
        .map(Weight)
        .ok_or_else(|| Error::invalid(format!("{} is not a weight; use a number like 2 or 0.5", shown(text))))
}

pub(crate) fn weight_text(Weight(millionths): Weight) -> String {
    let text = format!("{}.{:0WEIGHT_DIGITS$}", millionths / Weight::ONE.0, millionths % Weight::ONE.0);
    text.trim_end_matches('0').trim_end_matches('.').to_owned()
}

/// Ids between commas or white space, each with `=WEIGHT` or without. Of two equal ids the later counts.
pub(crate) fn dependencies(text: &[u8]) -> Result<Vec<Dependency>> {
    let separates = |byte: &u8| byte.is_ascii_whitespace() || *byte == b',';
    let (mut words, mut found) = (Words::new(text), Vec::<Dependency>::new());
    loop {
        words.0 = &words.0[words.0.iter().take_while(|byte| separates(byte)).count()..];
        let Some(name) = words.until(|byte| separates(byte) || *byte == b'=')? else { return Ok(found) };
        let given = words.0.split_off(..words.0.iter().position(separates).unwrap_or(words.0.len()));
        let weight = match given.unwrap_or_default() {
            [] => Weight::ONE,
            [b'=', number @ ..] => weight(number)?,
            _ => return Err(Error::invalid("a closing quote must be followed by a comma, a space or =WEIGHT")),
        };
        let id = id(&name)?;
        found.retain(|earlier| earlier.id != id);
        found.push(Dependency { id: id.into(), weight, origin: Origin::Attribute });
        if found.len() > MAX_IDS_PER_FILE {
            return Err(Error::invalid(format!("a file can depend on at most {MAX_IDS_PER_FILE} ids")));
        }
    }
}

pub(crate) fn dependencies_text<'a>(dependencies: impl IntoIterator<Item = &'a Dependency>) -> Vec<u8> {
    let text = |dependency: &Dependency| match dependency.weight {
        Weight::ONE => quote(&dependency.id),
        weight => [quote(&dependency.id), format!("={}", weight_text(weight)).into_bytes()].concat(),
    };
    dependencies.into_iter().map(text).collect::<Vec<_>>().join(&b',')
}

pub(crate) fn duration(text: &[u8]) -> Result<Duration> {
    crate::units::parse_duration(&String::from_utf8_lossy(text))
}

/// Unix seconds or RFC 3339.
pub(crate) fn instant(text: &[u8]) -> Result<Time> {
    let unix = decimal(text, 9).filter(|&nanos| nanos / 1_000_000_000 <= i64::MAX as u128).map(|nanos| nanos as i128);
    let written = || Some(str::from_utf8(text).ok()?.parse::<jiff::Timestamp>().ok()?.as_nanosecond());
    unix.or_else(written).map(Time::from_nanos).ok_or_else(|| {
        Error::invalid(format!("{} is not an instant; use Unix seconds, or one like 2030-01-31T12:00:00Z", shown(text)))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dependencies_have_one_spelling() {
        let parsed = dependencies(b" a, b=2.50\r\n/x/./y//z=0 ,,\"/p q\"=3 a=4").unwrap();
        assert_eq!(dependencies_text(&parsed), b"b=2.5,/x/y/z=0,\"/p q\"=3,a=4");
    }

    #[test]
    fn bad_dependencies_are_refused() {
        for bad in
            ["a=", "=1", "a=-1", "a=x", "a=1=2", "a=1e3", "a=.", "\"a", "\"a\"b", "/..", "a\0", "a=99999999999999"]
        {
            assert!(dependencies(bad.as_bytes()).is_err(), "{bad:?}");
        }
    }

    #[test]
    fn instants_are_unix_seconds_or_rfc_3339() {
        let noon = Time { secs: 1_896_091_200, nanos: 0 };
        for text in ["1896091200", "2030-01-31T12:00:00Z", "2030-01-31t14:00:00+02:00", "2030-01-31 12:00:00+00:00"] {
            assert_eq!(instant(text.as_bytes()).unwrap(), noon, "{text}");
        }
        assert_eq!(instant(b"1.25").unwrap(), Time { secs: 1, nanos: 250_000_000 });
        for bad in ["", "-1", "2030-01-31", "2030-01-31T12:00:00", "2030-02-30T12:00:00Z", "99999999999999999999"] {
            assert!(instant(bad.as_bytes()).is_err(), "{bad:?}");
        }
    }

    proptest::proptest! {
        #![proptest_config(crate::simulation::fuzz::config(256))]

        #[test]
        fn quoted_words_read_back(word: Vec<u8>) {
            let quoted = quote(&word);
            assert!(!quoted.contains(&b'\n'));
            assert_eq!(Words::new(&quoted).word().unwrap(), Some(word));
        }

        #[test]
        fn accepted_dependencies_read_back(text in r#"[a-c/=,. 0-9"'\\x]{0,24}"#) {
            if let Ok(parsed) = dependencies(text.as_bytes()) {
                assert_eq!(dependencies(&dependencies_text(&parsed)).unwrap(), parsed);
            }
        }
    }
}
