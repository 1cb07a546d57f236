//! `hashcachefs manuals`.

use std::fs;
use std::path::{Path, PathBuf};

use clap::builder::Resettable;
use clap::{Args, Command, CommandFactory};
use clap_complete::Shell;
use clap_mangen::Man;
use clap_mangen::roff::{Roff, roman};

use super::helpers;
use super::logging::PROGRAM;
use crate::error::{Error, Result};

/// Where each shell looks, beneath a `share` directory.
const COMPLETIONS: [(Shell, &str); 3] = [
    (Shell::Bash, "bash-completion/completions/hashcachefs"),
    (Shell::Zsh, "zsh/site-functions/_hashcachefs"),
    (Shell::Fish, "fish/vendor_completions.d/hashcachefs.fish"),
];

/// Write the man pages, and completions for bash, zsh and fish
#[derive(Args)]
#[command(after_help = "Example:\n  hashcachefs manuals /usr/local/share")]
pub(super) struct Manuals {
    /// The `share` directory to put them beneath
    directory: PathBuf,
}

impl Manuals {
    pub(super) fn run(self) -> Result<()> {
        let mut program = super::Command::command().disable_help_subcommand(true);
        program.build();
        for command in program.get_subcommands().filter(|command| !command.is_hide_set()).chain([&program]) {
            self.write_page(command, 1)?;
        }
        helpers::definitions().iter().try_for_each(|helper| self.write_page(helper, 8))?;
        COMPLETIONS.into_iter().try_for_each(|(shell, path)| {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut program, PROGRAM, &mut script);
            self.write(Path::new(path), &script)
        })
    }

    fn write_page(&self, command: &Command, section: u8) -> Result<()> {
        let page = Man::new(command.clone().after_help(Resettable::Reset).after_long_help(Resettable::Reset))
            .section(section.to_string())
            .date(env!("CARGO_PKG_VERSION"))
            .source(PROGRAM);
        let mut text = Vec::new();
        page.render(&mut text).expect("memory takes every write");
        let closing = command.get_after_long_help().or(command.get_after_help());
        text.extend(sections(&closing.map(ToString::to_string).unwrap_or_default()).to_roff().bytes());
        self.write(&Path::new(&format!("man/man{section}")).join(page.get_filename()), &text)
    }

    fn write(&self, name: &Path, bytes: &[u8]) -> Result<()> {
        let path = self.directory.join(name);
        path.parent().map_or(Ok(()), fs::create_dir_all).and_then(|()| fs::write(&path, bytes)).map_err(|error| {
            let cause = format!("cannot write {}: {error}; name a directory that you can write to", path.display());
            Error::new(error.raw_os_error().unwrap_or(libc::EIO), cause)
        })
    }
}

/// Sets the end of a help text: headings, items beneath them, and descriptions beneath those.
fn sections(help: &str) -> Roff {
    let mut roff = Roff::new();
    for line in help.lines().filter(|line| !line.is_empty()) {
        match line.strip_suffix(':') {
            Some(heading) if !line.starts_with(' ') => roff.control("SH", [heading.to_uppercase().as_str()]),
            _ if line.starts_with("    ") => roff.control("RS", []).text([roman(line.trim())]).control("RE", []),
            _ => roff.control("PP", []).text([roman(line.trim())]),
        };
    }
    roff.control("SH", ["SEE ALSO"]).text([roman("hashcachefs(1), mount.hashcachefs(8), /usr/share/doc/hashcachefs")]);
    roff
}
