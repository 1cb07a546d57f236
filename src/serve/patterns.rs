//! Reads the names out of the regular expressions that Varnish's clients send.
//!
//! Those clients build an expression by putting names into a fixed template, so the names can be taken out again. No
//! expression is ever run, and one that fits no template is refused.

use super::purge::{Match, Tag};
use crate::control::words::shown;
use crate::error::{Error, Result};

pub(super) const ANYTHING: &str = ".*";

/// A dot is not among them, because Magento and WordPress do not escape the dots of their tags and paths.
const OPERATORS: &str = r"\^$*+?()[]{}|";
/// What clients put before and after a tag, to match the whole of it in a list with commas.
const TAG_STARTS: [&str; 2] = ["(^|,)", r"(^|\,)"];
const TAG_ENDS: [&str; 3] = ["(,|$)", r"($|\,)", "(,.+)?$"];

/// What is left of an expression.
#[derive(Clone, Copy)]
struct Pattern<'a>(&'a str);

impl Pattern<'_> {
    fn take(&mut self, text: &str) -> Option<()> {
        self.0 = self.0.strip_prefix(text)?;
        Some(())
    }

    fn take_any(&mut self, texts: &[&str]) -> Option<()> {
        texts.iter().find_map(|text| self.take(text))
    }

    /// The text up to the next operator, without its escapes. An escaped letter, such as `\d`, is not text.
    fn literal(&mut self) -> Option<String> {
        let mut text = String::new();
        loop {
            let mut rest = self.0.chars();
            match rest.next() {
                Some('\\') => text.push(rest.next().filter(char::is_ascii_punctuation)?),
                Some(letter) if !OPERATORS.contains(letter) && !self.0.starts_with(ANYTHING) => text.push(letter),
                _ => return (!text.is_empty()).then_some(text),
            }
            self.0 = rest.as_str();
        }
    }

    /// `a`, or `(a|b)`.
    fn choice(&mut self) -> Option<Vec<String>> {
        if self.take("(").is_none() {
            return Some(vec![self.literal()?]);
        }
        let mut names = vec![self.literal()?];
        while self.take("|").is_some() {
            names.push(self.literal()?);
        }
        self.take(")").map(|()| names)
    }

    /// A choice of whole tags, such as `(^|,)(a|b)(,|$)`. API Platform leaves the start out.
    fn whole_tags(&mut self) -> Option<Vec<String>> {
        _ = self.take_any(&TAG_STARTS);
        let names = self.choice()?;
        self.take_any(&TAG_ENDS).map(|()| names)
    }

    /// Whole tags, in parentheses or not.
    fn branch(&mut self) -> Option<Vec<String>> {
        let start = *self;
        if let Some(names) = self.whole_tags() {
            return Some(names);
        }
        *self = start;
        self.take("(")?;
        let names = self.whole_tags()?;
        self.take(")").map(|()| names)
    }

    fn tag_names(mut self) -> Option<Vec<String>> {
        let mut names = self.branch()?;
        while self.take("|").is_some() {
            names.extend(self.branch()?);
        }
        self.0.is_empty().then_some(names)
    }

    fn host_names(mut self) -> Option<Vec<String>> {
        self.take("^")?;
        self.choice().filter(|_| self.0 == "$")
    }

    fn path(mut self) -> Option<(String, Match)> {
        self.take("^")?;
        let path = self.literal()?;
        match self.0 {
            "$" => Some((path, Match::Exact)),
            "" | ".*" | ".*$" => Some((path, Match::Prefix)),
            _ => None,
        }
    }
}

fn unknown(pattern: &str, expected: &str) -> Error {
    let pattern = shown(pattern.as_bytes());
    Error::invalid(format!("{pattern} is not a known pattern, and regular expressions are not run; send {expected}"))
}

/// The tags of Magento's, FOSHttpCache's or API Platform's expression.
pub(super) fn tags(pattern: &str) -> Result<Vec<Tag>> {
    let names = Pattern(pattern).tag_names().ok_or_else(|| unknown(pattern, "whole tags, as in (^|,)(a|b)(,|$)"))?;
    names.iter().map(|name| Tag::new(name.as_bytes())).collect()
}

/// Tags that are taken as they stand, between spaces or commas.
pub(super) fn listed_tags(list: &str) -> Result<Vec<Tag>> {
    list.split([' ', '\t', ',']).filter(|name| !name.is_empty()).map(|name| Tag::new(name.as_bytes())).collect()
}

/// Like `listed_tags`, from clients that may also join tags with `|` because Varnish would run the list as an expression.
pub(super) fn alternative_tags(list: &str) -> Result<Vec<Tag>> {
    if list.contains(['*', '^', '$', '(', ')', '\\']) {
        return Err(unknown(list, "tags between spaces, commas or |"));
    }
    listed_tags(&list.replace('|', " "))
}

/// The hosts of FOSHttpCache's `X-Host`.
pub(super) fn hosts(pattern: &str) -> Result<Vec<String>> {
    Pattern(pattern).host_names().ok_or_else(|| unknown(pattern, ".* or hosts, as in ^(a.com|b.com)$"))
}

/// The path of FOSHttpCache's `X-Url`.
pub(super) fn path(pattern: &str) -> Result<(String, Match)> {
    if pattern == ANYTHING {
        return Ok(("/".to_owned(), Match::Prefix));
    }
    Pattern(pattern).path().ok_or_else(|| unknown(pattern, ".*, ^/PREFIX or ^/PATH$"))
}

/// What comes before the final `.*` or `*` of a request's target. A `?` in it starts the query.
pub(super) fn prefix(target: &str) -> Result<&str> {
    let prefix = target.strip_suffix(ANYTHING).or_else(|| target.strip_suffix('*'));
    let is_plain = |prefix: &&str| !prefix.contains(|letter| letter != '?' && OPERATORS.contains(letter));
    prefix.filter(is_plain).ok_or_else(|| unknown(target, "a header with tags, or a prefix as in /blog/.*"))
}
