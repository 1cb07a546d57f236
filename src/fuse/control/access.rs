//! Who may give which commands.
//!
//! The kernel decides who can open the control file, by its mode and group, so supplementary groups count. The daemon
//! only tells root and the user who mounted from everybody else whom the kernel has let in.

use crate::control::command::Command;

/// The lesser comes first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Access {
    /// This is for the members of `--purge-group`.
    PurgeAndList,
    Full,
}

impl Access {
    pub(super) fn of(uid: u32, purge_group: Option<u32>) -> Self {
        let is_owner = uid == 0 || uid == nix::unistd::geteuid().as_raw();
        if is_owner || purge_group.is_none() { Self::Full } else { Self::PurgeAndList }
    }

    pub(super) fn allows(self, command: &Command) -> bool {
        self == Self::Full || is_purge(command.bare())
    }
}

fn is_purge(command: &Command) -> bool {
    matches!(
        command,
        Command::Changed(_) | Command::Purge(_) | Command::PurgeUrl(_) | Command::PurgeUrlPrefix(_) | Command::Clear
    )
}
