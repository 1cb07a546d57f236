//! One parameter of an index, as a user writes it: `NAME=VALUE`.

use std::fmt;
use std::mem::discriminant;
use std::ops::RangeInclusive;
use std::str::FromStr;

use super::device::BLOCK_BYTES;
use super::geometry::{IndexKind, IndexParameters};
use crate::error::{Error, Result};
use crate::units::{format_exact_size, parse_size};

pub(crate) const WAYS: RangeInclusive<u32> = 1..=16;
pub(crate) const RESIDENT_PERCENT: RangeInclusive<u32> = 1..=100;
pub(crate) const MAX_BIN_BYTES: u32 = 64 << 10;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum IndexOption {
    Ways(u32),
    BlockBytes(u32),
    ResidentPercent(u32),
    Prefetch(bool),
}

impl IndexOption {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Ways(_) => "ways",
            Self::BlockBytes(_) => "block-size",
            Self::ResidentPercent(_) => "resident",
            Self::Prefetch(_) => "prefetch",
        }
    }

    pub(crate) fn value(self) -> String {
        match self {
            Self::Ways(number) | Self::ResidentPercent(number) => number.to_string(),
            Self::BlockBytes(bytes) => format_exact_size(bytes.into()),
            Self::Prefetch(on) => if on { "on" } else { "off" }.into(),
        }
    }

    fn applies_to(self, kind: IndexKind) -> bool {
        match self {
            Self::Ways(_) => kind != IndexKind::Basic,
            Self::BlockBytes(_) => kind.has_table(),
            Self::ResidentPercent(_) => matches!(kind, IndexKind::SetmemLru | IndexKind::LogLru),
            Self::Prefetch(_) => true,
        }
    }

    fn check(self, kind: IndexKind) -> Result<()> {
        if self.applies_to(kind) {
            return Ok(());
        }
        let takers = IndexKind::ALL.into_iter().filter(|&other| self.applies_to(other)).map(IndexKind::name);
        let (name, kind, takers) = (self.name(), kind.name(), takers.collect::<Vec<_>>().join("|"));
        Err(Error::invalid(format!(
            "--index-option {name} does not apply to the {kind} index; leave it out, or use --index {takers}"
        )))
    }
}

impl FromStr for IndexOption {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let within = |value: &str, range: RangeInclusive<u32>| value.parse().ok().filter(|found| range.contains(found));
        let (option, rule) = match text.split_once('=') {
            Some(("ways", value)) => (within(value, WAYS).map(Self::Ways), "ways is a number from 1 to 16"),
            Some(("block-size", value)) => {
                let bytes = parse_size(value).ok().and_then(|bytes| bytes.try_into().ok());
                let option = bytes.filter(|&bytes| is_bin_size(bytes)).map(Self::BlockBytes);
                (option, "block-size is a multiple of 4K, up to 64K")
            }
            Some(("resident", value)) => {
                let percent = within(value.strip_suffix('%').unwrap_or(value), RESIDENT_PERCENT);
                (percent.map(Self::ResidentPercent), "resident is a percentage from 1 to 100")
            }
            Some(("prefetch", value)) => {
                (matches!(value, "on" | "off").then(|| Self::Prefetch(value == "on")), "prefetch is on or off")
            }
            _ => (None, "write ways=N, block-size=SIZE, resident=PERCENT or prefetch=on|off"),
        };
        option.ok_or_else(|| Error::invalid(rule))
    }
}

impl fmt::Display for IndexOption {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}={}", self.name(), self.value())
    }
}

pub(crate) fn is_bin_size(bytes: u32) -> bool {
    (1..=MAX_BIN_BYTES).contains(&bytes) && bytes.is_multiple_of(BLOCK_BYTES as u32)
}

impl IndexParameters {
    /// The values of the options that apply to this index.
    pub(crate) fn options(self) -> impl Iterator<Item = IndexOption> {
        let all = [
            IndexOption::Ways(self.ways),
            IndexOption::BlockBytes(self.block_bytes),
            IndexOption::ResidentPercent(self.resident_percent),
            IndexOption::Prefetch(self.prefetch),
        ];
        all.into_iter().filter(move |option| option.applies_to(self.kind))
    }

    /// Refuses options that do not apply, or that contradict each other.
    pub(crate) fn with(mut self, options: &[IndexOption]) -> Result<Self> {
        for option in options {
            option.check(self.kind)?;
            let contradicts = |other: &&IndexOption| discriminant(*other) == discriminant(option) && *other != option;
            if let Some(other) = options.iter().find(contradicts) {
                return Err(Error::invalid(format!("--index-option has both {option} and {other}; give one")));
            }
            match *option {
                IndexOption::Ways(ways) => self.ways = ways,
                IndexOption::BlockBytes(bytes) => self.block_bytes = bytes,
                IndexOption::ResidentPercent(percent) => self.resident_percent = percent,
                IndexOption::Prefetch(on) => self.prefetch = on,
            }
        }
        Ok(self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn apply(kind: IndexKind, options: &str) -> Result<IndexParameters> {
        let options = options.split(' ').map(str::parse).collect::<Result<Vec<_>>>()?;
        IndexParameters::defaults(kind, 8192).with(&options)
    }

    #[test]
    fn options_read_back_as_they_print() {
        let index = apply(IndexKind::SetmemLru, "prefetch=on resident=5% block-size=16kib ways=4 ways=4").unwrap();
        let printed: Vec<_> = index.options().map(|option| option.to_string()).collect();
        assert_eq!(printed, ["ways=4", "block-size=16K", "resident=5", "prefetch=on"]);
        assert_eq!(apply(IndexKind::SetmemLru, &printed.join(" ")).unwrap(), index);
    }

    #[test]
    fn bad_values_are_refused() {
        let bad = "ways ways= ways=0 ways=17 ways=2 way=2 block-size=0 block-size=5K block-size=68K block-size=4G \
                   resident=0 resident=101 resident=0.5 prefetch=yes";
        for option in bad.split_whitespace() {
            assert!(apply(IndexKind::SetmemLru, &format!("ways=4 {option}")).is_err(), "{option}");
        }
    }

    #[test]
    fn an_option_of_another_index_is_refused() {
        let cases =
            [(IndexKind::Basic, "ways=2"), (IndexKind::Log, "block-size=4K"), (IndexKind::Setmem, "resident=9")];
        for (kind, option) in cases {
            assert!(apply(kind, option).unwrap_err().to_string().contains("does not apply"), "{option}");
        }
    }
}
