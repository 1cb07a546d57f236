//! The options of `mount -o`, as flags of `hashcachefs mount`.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use clap::{Arg, Args, Command};

use crate::cli::mount::Mount;
use crate::error::{Error, Result};

/// These are for mount(8) itself, or ask for what holds anyway, or give way to `nodev,nosuid,noatime`.
const IGNORED: &str = "defaults auto noauto nofail _netdev comment user users nouser owner noowner group nogroup \
    helper uhelper rw async dev nodev suid nosuid atime noatime diratime nodiratime relatime norelatime strictatime \
    nostrictatime lazytime nolazytime iversion noiversion nomand silent loud symfollow default_permissions nonempty";

/// With the reason and the cure.
const REFUSED: [(&[&str], &str); 4] = [
    (&["ro"], "a cache writes even when it is only read; make a read-only bind mount of it instead"),
    (&["remount"], "options cannot change while a cache is mounted; unmount it, and mount it again"),
    (&["sync", "dirsync"], "changes are durable after fsync or five seconds; leave it out"),
    (&["foreground"], "mount would never return; run `hashcachefs mount --foreground` instead"),
];

#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Translation {
    pub flags: Vec<OsString>,
    pub no_exec: bool,
}

impl Translation {
    /// Each of `lists` is the value of one `-o`.
    pub(super) fn of(lists: &[OsString], is_sloppy: bool) -> Result<Self> {
        let (definition, mut translation) = (definition(), Self::default());
        for list in lists {
            let options = split(list.as_bytes())?;
            if splits_password(&options) {
                return Err(Error::invalid(
                    "a comma cuts the URL of fleet; write it as %2C, or use fleet-password-file",
                ));
            }
            for option in options {
                translation.add(&option, &definition, is_sloppy)?;
            }
        }
        Ok(translation)
    }

    fn add(&mut self, option: &[u8], definition: &Command, is_sloppy: bool) -> Result<()> {
        let (name, value) = option.split_at(option.iter().position(|&byte| byte == b'=').unwrap_or(option.len()));
        let name = &*String::from_utf8_lossy(name);
        let long = name.replace('_', "-");
        if let Some(why) = why_refused(name) {
            return Err(Error::invalid(format!("the option {name} is not supported: {why}")));
        } else if let Some(flag) = definition.get_arguments().find(|flag| flag.get_long() == Some(&long)) {
            if flag.get_action().takes_values() == value.is_empty() {
                return Err(Error::invalid(format!("the option {name} is written {}", spelling(flag))));
            }
            self.flags.push(OsStr::from_bytes(&[b"--", long.as_bytes(), value].concat()).to_owned());
        } else if matches!(name, "exec" | "noexec") {
            self.no_exec = name == "noexec";
        } else if !is_sloppy && !is_ignored(name) {
            return Err(Error::invalid(format!("{name:?} is not an option; `man mount.hashcachefs` lists them")));
        }
        Ok(())
    }
}

/// As usual for mount options, the last value counts.
pub(super) fn definition() -> Command {
    Mount::augment_args(Command::new("mount")).no_binary_name(true).args_override_self(true)
}

/// Lists the options.
pub(super) fn help() -> String {
    let definition = definition();
    let is_option =
        |flag: &&Arg| !flag.is_hide_set() && flag.get_long().is_some_and(|long| why_refused(long).is_none());
    let entries = definition.get_arguments().filter(is_option).map(|flag| {
        format!("  {}\n          {}\n", spelling(flag), flag.get_help().map(ToString::to_string).unwrap_or_default())
    });
    format!("Mount options:\n{}  noexec\n          Let no program be run from the mount\n", entries.collect::<String>())
}

fn spelling(flag: &Arg) -> String {
    let name = flag.get_long().unwrap_or_default();
    let choices: Vec<_> = flag.get_possible_values().iter().map(|choice| choice.get_name().to_owned()).collect();
    match flag.get_value_names() {
        _ if !flag.get_action().takes_values() => name.to_owned(),
        Some([value, ..]) if choices.is_empty() => format!("{name}={value}"),
        _ => format!("{name}={}", choices.join("|")),
    }
}

/// Whether the end of a password would be taken for an option, and quoted as an unknown one.
fn splits_password(options: &[Vec<u8>]) -> bool {
    let mut rest = options.iter().skip_while(|option| !option.starts_with(b"fleet="));
    let is_cut = |url: &Vec<u8>| !url.contains(&b'@') && url.iter().filter(|&&byte| byte == b'/').count() < 3;
    rest.next().is_some_and(is_cut) && rest.any(|option| option.contains(&b'@'))
}

fn why_refused(name: &str) -> Option<&'static str> {
    REFUSED.iter().find(|(names, _)| names.contains(&name)).map(|&(_, why)| why)
}

fn is_ignored(name: &str) -> bool {
    name.starts_with("x-") || name.starts_with("X-") || IGNORED.split(' ').any(|ignored| ignored == name)
}

/// Splits at the commas outside double quotes, and drops the quotes.
fn split(list: &[u8]) -> Result<Vec<Vec<u8>>> {
    let (mut options, mut option, mut is_quoted) = (Vec::new(), Vec::new(), false);
    for &byte in list.iter().chain(b",") {
        match byte {
            b'"' => is_quoted = !is_quoted,
            b',' if !is_quoted => options.extend((!option.is_empty()).then(|| std::mem::take(&mut option))),
            _ => option.push(byte),
        }
    }
    if is_quoted { Err(Error::invalid("the options have an unmatched \"; close it")) } else { Ok(options) }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn flags(list: &str) -> Vec<OsString> {
        Translation::of(&[list.into()], false).unwrap().flags
    }

    #[test]
    fn every_flag_is_an_option() {
        let help = help();
        for flag in definition().get_arguments().filter(|flag| !flag.is_positional() && flag.get_id() != "foreground") {
            let long = flag.get_long().unwrap();
            let option = format!("{long}{}", if flag.get_action().takes_values() { "=1" } else { "" });
            assert_eq!(flags(&option), [OsString::from(format!("--{option}"))]);
            assert!(flag.is_hide_set() || help.contains(&format!("\n  {long}")), "{long} is not listed");
            assert!(!is_ignored(long), "{long} means something else to mount(8)");
        }
    }

    #[test]
    fn quotes_keep_commas() {
        let list = r#",rw,pin="*.{a,b}",,index_option=ways=4,x-note="c,d",user=ann"#;
        assert_eq!(flags(list), ["--pin=*.{a,b}", "--index-option=ways=4"]);
    }
}
