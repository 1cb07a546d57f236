//! Sizes and durations as people write them.

use std::time::Duration;

use crate::error::{Error, Result};

/// Each is 1024 times the one before, and the first is 1024 bytes.
const SIZE_UNITS: [char; 5] = ['K', 'M', 'G', 'T', 'P'];
const DURATION_UNITS: [(&str, u64); 4] = [("d", 86_400), ("h", 3600), ("m", 60), ("s", 1)];

/// Bytes from `4096`, `8k`, `512M` or `1.5TiB`: powers of 1024, in any letter case.
pub(crate) fn parse_size(text: &str) -> Result<u64> {
    let (number, unit) = split_unit(text);
    unit_bytes(&unit.to_ascii_uppercase())
        .and_then(|unit_bytes| scale(number, unit_bytes))
        .ok_or_else(|| Error::invalid(format!("{text:?} is not a size; write it like 8k, 512M or 1.5TiB")))
}

/// A duration from `90`, `90s`, `15m`, `12h` or `7d`.
pub(crate) fn parse_duration(text: &str) -> Result<Duration> {
    let (number, unit) = split_unit(text);
    let unit = if unit.is_empty() { "s" } else { unit };
    DURATION_UNITS
        .iter()
        .find(|(name, _)| name.eq_ignore_ascii_case(unit))
        .and_then(|(_, unit_secs)| scale(number, unit_secs * 1000))
        .map(Duration::from_millis)
        .ok_or_else(|| Error::invalid(format!("{text:?} is not a duration; write it like 90, 90s, 15m or 7d")))
}

/// A size for reading, to one decimal: `512`, `8K`, `1.5G`.
pub(crate) fn format_size(bytes: u64) -> String {
    let power = (bytes.max(1).ilog2() as usize / 10).min(SIZE_UNITS.len());
    if power == 0 {
        return bytes.to_string();
    }
    let number = format!("{:.1}", bytes as f64 / (1u64 << (10 * power)) as f64);
    format!("{}{}", number.trim_end_matches(".0"), SIZE_UNITS[power - 1])
}

/// A size that parses back to the same bytes.
pub(crate) fn format_exact_size(bytes: u64) -> String {
    match (bytes.trailing_zeros() as usize / 10).min(SIZE_UNITS.len()) {
        power if power == 0 || bytes == 0 => bytes.to_string(),
        power => format!("{}{}", bytes >> (10 * power), SIZE_UNITS[power - 1]),
    }
}

/// A duration for reading, to one decimal of its largest unit: `45s`, `1.5h`, `7d`.
pub(crate) fn format_duration(duration: Duration) -> String {
    let (name, unit_secs) =
        DURATION_UNITS.into_iter().find(|&(_, secs)| duration.as_secs() >= secs).unwrap_or(("s", 1));
    let number = format!("{:.1}", duration.as_secs_f64() / unit_secs as f64);
    format!("{}{name}", number.trim_end_matches(".0"))
}

fn split_unit(text: &str) -> (&str, &str) {
    let text = text.trim();
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    (number, unit.trim_start())
}

fn unit_bytes(unit: &str) -> Option<u64> {
    if matches!(unit, "" | "B") {
        return Some(1);
    }
    let position = SIZE_UNITS.iter().position(|&letter| matches!(unit.strip_prefix(letter), Some("" | "B" | "IB")))?;
    Some(1 << (10 * (position + 1)))
}

/// A decimal `number` times `factor`, rounded down. Integers throughout, as a float would round large sizes.
fn scale(number: &str, factor: u64) -> Option<u64> {
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits: u128 = [whole, fraction].concat().parse().ok()?;
    let divisor = 10u128.checked_pow(fraction.len().try_into().ok()?)?;
    (digits.checked_mul(factor.into())? / divisor).try_into().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_powers_of_1024_in_any_case() {
        let cases = [("0", 0), ("77b", 77), ("8k", 8192), ("512M", 512 << 20), ("10gB", 10 << 30), ("1.5TiB", 3 << 39)];
        for (text, bytes) in cases {
            assert_eq!(parse_size(text).unwrap(), bytes, "{text}");
        }
    }

    #[test]
    fn malformed_and_overflowing_sizes_are_refused() {
        for text in ["", "M", ".", "-1", "+1", "1e3", "1.2.3", "1X", "1iB", "1MM", "1é", "16384P", &"9".repeat(50)] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn durations_default_to_seconds() {
        for (text, secs) in [("90", 90), ("90s", 90), ("15m", 900), ("1.5h", 5400), ("7d", 604_800)] {
            assert_eq!(parse_duration(text).unwrap(), Duration::from_secs(secs), "{text}");
        }
        for text in ["", "s", "-5", "5x", "1h30m", "999999999999999999d"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }

    #[test]
    fn printing_picks_the_largest_unit() {
        assert_eq!([0, 1023, 10 << 10, 3 << 29].map(format_size), ["0", "1023", "10K", "1.5G"]);
        assert_eq!([0, 45, 5400, 604_800].map(Duration::from_secs).map(format_duration), ["0s", "45s", "1.5h", "7d"]);
    }

    proptest::proptest! {
        #![proptest_config(crate::simulation::fuzz::config(256))]

        #[test]
        fn exact_sizes_parse_back(mantissa: u64, shift in 0..64u32) {
            let bytes = mantissa << shift;
            proptest::prop_assert_eq!(parse_size(&format_exact_size(bytes)).unwrap(), bytes);
        }
    }
}
