//! Recognising messages that keep coming, so that they can be counted instead of logged.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use log::Level;

/// How often a message is logged before it is only counted.
const MAX_LOGGED: u32 = 5;
/// A message that has not come for this long is news again.
const QUIET: Duration = Duration::from_secs(600);
/// Further kinds of message from one place in the code count as one kind, which bounds both the log and the RAM.
const MAX_KINDS_PER_SITE: usize = 64;
const MAX_KEPT_CHARS: usize = 300;

/// A file and a line of the source.
type Site = (&'static str, u32);

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    Log,
    /// Log it, and say that the next ones will be counted.
    LogLast,
    Count,
}

struct Tally {
    logged: u32,
    /// Since the last report.
    counted: u64,
    last_time: Instant,
    last_text: String,
}

/// The tallies of each site and level, by the pattern of their messages.
#[derive(Default)]
pub(super) struct Repeats(BTreeMap<(Site, Level), BTreeMap<String, Tally>>);

impl Repeats {
    pub(super) fn judge(&mut self, site: Site, level: Level, text: &str, now: Instant) -> Verdict {
        let kinds = self.0.entry((site, level)).or_default();
        kinds.retain(|_, tally| tally.counted > 0 || now.duration_since(tally.last_time) < QUIET);
        let mut pattern = pattern_of(text);
        if kinds.len() >= MAX_KINDS_PER_SITE && !kinds.contains_key(&pattern) {
            pattern.clear();
        }
        let tally =
            kinds.entry(pattern).or_insert(Tally { logged: 0, counted: 0, last_time: now, last_text: String::new() });
        tally.last_time = now;
        if tally.logged < MAX_LOGGED {
            tally.logged += 1;
            return if tally.logged == MAX_LOGGED { Verdict::LogLast } else { Verdict::Log };
        }
        tally.counted += 1;
        tally.last_text = text.chars().take(MAX_KEPT_CHARS).collect();
        Verdict::Count
    }

    /// A line for each kind of message that was counted since the last call.
    pub(super) fn take_reports(&mut self) -> Vec<(Level, String)> {
        let mut reports = Vec::new();
        for (&(_, level), kinds) in &mut self.0 {
            for tally in kinds.values_mut().filter(|tally| tally.counted > 0) {
                reports.push((level, format!("{} more like this: {}", tally.counted, tally.last_text)));
                tally.counted = 0;
            }
        }
        reports
    }
}

/// The text without what differs between repeats: quotations, and words that are numbers, paths or addresses.
fn pattern_of(text: &str) -> String {
    let unescaped = text.replace(r"\\", "").replace(r#"\""#, "");
    let unquoted: String = unescaped.split('"').step_by(2).collect();
    let varies = |word: &&str| word.contains(|letter: char| letter.is_ascii_digit() || letter == '/');
    let words: Vec<_> = unquoted.split_whitespace().filter(|word| !varies(word)).collect();
    words.join(" ").chars().take(MAX_KEPT_CHARS).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const SITE: Site = ("file.rs", 1);

    #[test]
    fn numbers_and_names_make_no_new_message_but_words_sites_and_silence_do() {
        let (mut repeats, now) = (Repeats::default(), Instant::now());
        let text = |number: usize| format!("file {number} at /a/{number}, {:?}, is large", "\" x".repeat(number));
        let verdicts: Vec<_> = (0..7).map(|number| repeats.judge(SITE, Level::Warn, &text(number), now)).collect();
        assert_eq!(verdicts[3..], [Verdict::Log, Verdict::LogLast, Verdict::Count, Verdict::Count]);
        assert_eq!(repeats.judge(SITE, Level::Warn, "file 1 is damaged", now), Verdict::Log);
        assert_eq!(repeats.judge(("file.rs", 2), Level::Warn, &text(0), now), Verdict::Log);
        assert_eq!(repeats.take_reports(), [(Level::Warn, format!("2 more like this: {}", text(6)))]);
        assert_eq!(repeats.take_reports(), []);
        assert_eq!(repeats.judge(SITE, Level::Warn, &text(0), now + QUIET), Verdict::Log);
    }

    #[test]
    fn endless_variety_is_bounded_and_still_counted() {
        let (mut repeats, now) = (Repeats::default(), Instant::now());
        let verdicts = (1..=200).map(|len| repeats.judge(SITE, Level::Error, &"x".repeat(len), now));
        let logged = verdicts.filter(|verdict| *verdict != Verdict::Count).count();
        assert_eq!(logged, MAX_KINDS_PER_SITE + MAX_LOGGED as usize);
        assert_eq!(repeats.0[&(SITE, Level::Error)].len(), MAX_KINDS_PER_SITE + 1);
        assert!(repeats.take_reports()[0].1.starts_with(&format!("{} more", 200 - logged)));
    }
}
