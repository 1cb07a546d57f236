//! The flags that a store remembers from one mount to the next, since purges would silently stop without them.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::proxy::Proxy;
use crate::store::Store;
use crate::store::ids::{Ino, Key, Stamp};
use crate::store::record::encoded_bytes;
use crate::store::settings::Setting;

/// Each set of flags is one row of the catalog, which has to fit in a page.
const MAX_ROW_BYTES: usize = 2048;

/// What one mount says about the proxy. Whatever it leaves out stays as the store remembers it.
#[derive(Debug, Clone, Default)]
pub(crate) struct ProxyFlags {
    pub choice: ProxyChoice,
    /// In lower case.
    pub tag_headers: Vec<String>,
    pub key: Option<String>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum ProxyChoice {
    #[default]
    Remembered,
    Named(Proxy),
    Forget,
}

/// The proxy's flags that are in force.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct ProxySetup {
    pub program: Option<Proxy>,
    /// Sorted, so that their order on the command line makes no difference.
    pub tag_headers: Vec<String>,
    pub key: Option<String>,
    /// It is in the same row as the flags, so that no crash or damage keeps the one without the other.
    pub indexing: Option<Indexing>,
}

/// Which files were stored under other flags, and have yet to have their headers read under the present ones.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Indexing {
    /// A file that has been checked up to this stamp has been indexed.
    pub stamp: Stamp,
    /// So have the files with lower keys than this.
    pub next: Key,
}

impl Indexing {
    pub(super) const FIRST_KEY: Key = Key { parent: Ino::ROOT, hash: 0 };
}

impl ProxySetup {
    /// Joins a mount's flags with those that the store remembers, and saves the result for the next commit.
    pub(super) fn load(store: &mut Store, flags: &ProxyFlags) -> Result<Self> {
        let old: Self = store.setting(Setting::ProxyFlags)?.unwrap_or_default();
        let mut new = old.with(flags)?;
        let reads_otherwise = (new.program, &new.tag_headers) != (old.program, &old.tag_headers);
        let may_have_files = store.totals().files > 0 || store.is_rebuilding();
        if reads_otherwise && new.program.is_some() && may_have_files {
            new.indexing = Some(Indexing { stamp: store.new_stamp(), next: Indexing::FIRST_KEY });
        }
        if new != old {
            store.save_setting(Setting::ProxyFlags, &new);
        }
        Ok(new)
    }

    fn with(&self, flags: &ProxyFlags) -> Result<Self> {
        let mut new = match flags.choice {
            ProxyChoice::Forget => Self::default(),
            // The old proxy's key says nothing of another's.
            ProxyChoice::Named(proxy) if self.program != Some(proxy) => {
                Self { program: Some(proxy), key: None, ..self.clone() }
            }
            ProxyChoice::Named(_) | ProxyChoice::Remembered => self.clone(),
        };
        if !flags.tag_headers.is_empty() {
            new.require_program("--tag-header")?;
            new.tag_headers = flags.tag_headers.clone();
            new.tag_headers.sort_unstable();
            new.tag_headers.dedup();
        }
        if flags.key.is_some() {
            new.require_program("--proxy-key")?;
            new.key = flags.key.clone();
        }
        check_size(&new, "--tag-header and --proxy-key").map(|()| new)
    }

    pub(super) fn require_program(&self, flag: &str) -> Result<()> {
        match self.program {
            Some(_) => Ok(()),
            None => Err(Error::invalid(format!("{flag} works only with a proxy; add --proxy nginx, squid or apache"))),
        }
    }
}

/// How to follow a fleet's stream, all but the password.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct FleetFlags {
    pub url: String,
    /// Whether a password has been taken out of the URL.
    pub had_password: bool,
    /// The paths are absolute, since the next mount may start in another directory.
    pub password_file: Option<PathBuf>,
    pub ca_file: Option<PathBuf>,
    /// Only a name that was given is kept, so that a copy of the store on another host gets its own by default.
    pub node: Option<String>,
    /// The name that the last mount had on the roll, which a mount that leaves the fleet has to correct.
    pub signed_as: String,
}

impl FleetFlags {
    pub(crate) fn validate(&self) -> Result<()> {
        if self.password_file.iter().chain(&self.ca_file).any(|path| path.to_str().is_none()) {
            return Err(Error::invalid("the paths of --fleet-password-file and --fleet-ca must be in UTF-8"));
        }
        check_size(self, "--fleet and the flags that go with it")
    }
}

fn check_size(row: &impl Serialize, flags: &str) -> Result<()> {
    if encoded_bytes(row) > MAX_ROW_BYTES {
        return Err(Error::invalid(format!("{flags} may take {MAX_ROW_BYTES} bytes together; shorten them")));
    }
    Ok(())
}
