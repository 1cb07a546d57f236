//! The commands of `.hashcache/control`.

use std::time::Duration;

use super::tunables::Tunable;
use super::words::{self, Words, shown};
use crate::error::{Error, Result};
use crate::store::layout::Layout;
use crate::store::meta::Weight;
use crate::units::parse_duration;

pub(crate) const MAX_LINE_BYTES: usize = 16 << 10;
pub(crate) const MAX_AGAIN: Duration = Duration::from_secs(24 * 3600);

const USAGES: [&str; 11] = [
    "changed ID",
    "link FROM TO [WEIGHT]",
    "unlink FROM TO",
    "forget ID",
    "purge PATH",
    "purge-url URL",
    "clear",
    "sync",
    "set NAME VALUE",
    "soft PURGE",
    "again DURATION PURGE",
];

/// A control command. Its ids and paths are in canonical form.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Command {
    Changed(Vec<u8>),
    Link {
        from: Vec<u8>,
        to: Vec<u8>,
        weight: Weight,
    },
    Unlink {
        from: Vec<u8>,
        to: Vec<u8>,
    },
    Forget(Vec<u8>),
    Purge(Vec<u8>),
    PurgeUrl(Vec<u8>),
    PurgeUrlPrefix(Vec<u8>),
    Clear,
    Sync,
    Set(Tunable, Option<u64>),
    /// A purge that leaves a proxy's responses in place, but expired.
    Soft(Box<Command>),
    /// A purge, soft or not, that is repeated after this long.
    Again(Duration, Box<Command>),
}

pub(crate) fn line_too_long() -> Error {
    Error::invalid("a control line can be at most 16K long")
}

impl Command {
    /// Parses whole lines. Blank lines and those that start with `#` are skipped.
    pub(crate) fn parse_all(text: &[u8], layout: &Layout) -> Result<Vec<Self>> {
        let lines = words::lines(text);
        let parse = |line: &[u8]| {
            Self::parse(line, layout).map_err(|error| Error::invalid(format!("control line {}: {error}", shown(line))))
        };
        lines.filter(|line| !line.is_empty() && !line.starts_with(b"#")).map(parse).collect()
    }

    fn parse(line: &[u8], layout: &Layout) -> Result<Self> {
        if line.len() > MAX_LINE_BYTES {
            return Err(line_too_long());
        }
        if line.contains(&0) {
            return Err(Error::invalid("it holds a zero byte; if the text is in UTF-16, save it as UTF-8"));
        }
        let mut words = Words::new(line);
        let verb = words.word()?.unwrap_or_default();
        let usage = USAGES.iter().find(|usage| usage.split(' ').next().map(str::as_bytes) == Some(&verb));
        let usage = usage.ok_or_else(|| Error::invalid(format!("no such command; use {}", USAGES.join(", "))))?;
        let wrong = || Error::invalid(format!("use `{usage}`, with quotes around a word that has spaces"));
        let need = |word: Result<Option<Vec<u8>>>| word?.filter(|word| !word.is_empty()).ok_or_else(wrong);
        // The last word of a line needs no quotes if it is a path.
        let last_id = |words: &mut Words<'_>| {
            words::id(&need(if words.rest().starts_with(b"/") { words.phrase() } else { words.word() })?)
        };
        let command = match &verb[..] {
            b"changed" => Self::Changed(last_id(&mut words)?),
            b"forget" => Self::Forget(last_id(&mut words)?),
            b"unlink" => Self::Unlink { from: words::id(&need(words.word())?)?, to: last_id(&mut words)? },
            b"link" => Self::Link {
                from: words::id(&need(words.word())?)?,
                to: words::id(&need(words.word())?)?,
                weight: words.word()?.map_or(Ok(Weight::ONE), |text| words::weight(&text))?,
            },
            b"purge" => Self::Purge(words::path(&need(words.phrase())?)?),
            b"purge-url" => Self::for_url(need(words.phrase())?),
            b"set" => {
                let (tunable, value) = Tunable::parse(&need(words.word())?, &need(words.phrase())?, layout)?;
                Self::Set(tunable, value)
            }
            b"soft" => return Self::parse_purge(words.rest(), layout).map(|purge| Self::Soft(purge.into())),
            b"again" => return Self::parse_again(&need(words.word())?, words.rest(), layout),
            b"clear" => Self::Clear,
            _ => Self::Sync,
        };
        if words.rest().is_empty() { Ok(command) } else { Err(wrong()) }
    }

    /// Parses what follows a prefix.
    fn parse_purge(text: &[u8], layout: &Layout) -> Result<Self> {
        match Words::new(text).word()?.as_deref() {
            Some(b"changed" | b"purge" | b"purge-url" | b"clear") => Self::parse(text, layout),
            _ => Err(Error::invalid("only changed, purge, purge-url and clear can be soft or repeated")),
        }
    }

    fn parse_again(delay: &[u8], text: &[u8], layout: &Layout) -> Result<Self> {
        let delay = parse_duration(&String::from_utf8_lossy(delay))?;
        if delay > MAX_AGAIN {
            return Err(Error::invalid("a purge can be repeated at most a day later"));
        }
        let is_soft = Words::new(text).word()?.as_deref() == Some(b"soft");
        let purge = if is_soft { Self::parse(text, layout) } else { Self::parse_purge(text, layout) };
        Ok(Self::Again(delay, purge?.into()))
    }

    /// The command without its prefixes.
    pub(crate) fn bare(&self) -> &Self {
        match self {
            Self::Soft(command) | Self::Again(_, command) => command.bare(),
            command => command,
        }
    }

    pub(crate) fn is_soft(&self) -> bool {
        match self {
            Self::Again(_, command) => command.is_soft(),
            command => matches!(command, Self::Soft(_)),
        }
    }

    /// The line that gives this command.
    pub(crate) fn line(&self) -> Vec<u8> {
        let line = |verb: &str, arguments: &[&[u8]]| {
            let quoted = arguments.iter().map(|argument| words::quote(argument));
            std::iter::once(verb.into()).chain(quoted).collect::<Vec<_>>().join(&b' ')
        };
        match self {
            Self::Changed(id) => line("changed", &[id]),
            Self::Link { from, to, weight } => line("link", &[from, to, words::weight_text(*weight).as_bytes()]),
            Self::Unlink { from, to } => line("unlink", &[from, to]),
            Self::Forget(id) => line("forget", &[id]),
            Self::Purge(path) => line("purge", &[path]),
            Self::PurgeUrl(url) => line("purge-url", &[url]),
            Self::PurgeUrlPrefix(prefix) => line("purge-url", &[&[prefix, &b"*"[..]].concat()]),
            Self::Clear => line("clear", &[]),
            Self::Sync => line("sync", &[]),
            Self::Soft(command) => [b"soft ".to_vec(), command.line()].concat(),
            Self::Again(delay, command) => [format!("again {}s ", delay.as_secs_f64()).into(), command.line()].concat(),
            Self::Set(tunable, value) => {
                let name = Tunable::ALL.iter().find(|(_, known)| known == tunable).map_or("", |(name, _)| name);
                let value = value.map_or("default".to_owned(), |value| value.to_string());
                line("set", &[name.as_bytes(), value.as_bytes()])
            }
        }
    }

    /// A final `*` stands for any ending.
    pub(crate) fn for_url(mut url: Vec<u8>) -> Self {
        if url.pop_if(|last| *last == b'*').is_some() { Self::PurgeUrlPrefix(url) } else { Self::PurgeUrl(url) }
    }
}
