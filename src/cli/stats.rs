//! `hashcachefs stats`.

use std::path::Path;
use std::{fs, io};

use clap::Args;
use serde_json::{Map, Value};

use super::arguments::MountpointArgument;
use super::output;
use crate::error::{Error, Result};
use crate::fuse::session::{MountTable, STATS_FILE};
use crate::units::format_size;

const FOOTNOTE: &str =
    "\nHits that the kernel serves from its own cache never reach the daemon, and are not counted.\n";

/// Show the counters of a mounted cache
#[derive(Args)]
#[command(after_help = "Example:\n  hashcachefs stats /var/cache/web --json")]
pub(super) struct Stats {
    #[command(flatten)]
    mountpoint: MountpointArgument,
    /// Print .hashcache/stats as it is
    #[arg(long)]
    json: bool,
}

impl Stats {
    pub(super) fn run(self) -> Result<()> {
        let mountpoint = self.mountpoint.resolve()?;
        MountTable::read()?.require_cache_at(&mountpoint)?;
        let json = fs::read(mountpoint.join(STATS_FILE)).map_err(|error| explain(&mountpoint, &error))?;
        if self.json {
            return output::print(json);
        }
        let counters = serde_json::from_slice(&json).map_err(|error| explain(&mountpoint, &error.into()))?;
        output::print(output::table(&rows(&counters, "")) + FOOTNOTE)
    }
}

/// Plain counters first, then each group of them, indented under its name.
fn rows(counters: &Map<String, Value>, indent: &str) -> Vec<(String, String)> {
    let (mut plain, mut groups) = (Vec::new(), Vec::new());
    for (name, value) in counters {
        let label = format!("{indent}{name}");
        match (value, value.as_u64()) {
            (Value::Object(group), _) => {
                groups.push((label, String::new()));
                groups.extend(rows(group, &format!("{indent}  ")));
            }
            (Value::String(text), _) => plain.push((label, text.clone())),
            (_, Some(bytes)) if name.split('_').any(|word| word == "bytes") => plain.push((label, format_size(bytes))),
            _ => plain.push((label, value.to_string())),
        }
    }
    [plain, groups].concat()
}

fn explain(mountpoint: &Path, error: &io::Error) -> Error {
    let path = mountpoint.display();
    match error.raw_os_error() {
        Some(errno @ (libc::ENOTCONN | libc::ECONNABORTED)) => {
            Error::new(errno, format!("the daemon of {path} is gone; run `hashcachefs mount` again"))
        }
        Some(errno @ libc::EACCES) => {
            Error::new(errno, format!("cannot enter {path}: permission denied; run as the user who mounted it"))
        }
        _ => Error::io(format!("cannot read the counters of {path}"), error),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_table_shortens_sizes_and_puts_groups_last() {
        let counters = serde_json::from_str(r#"{"bytes": 2048, "calls": {"read": 3}, "hits": 2048}"#).unwrap();
        assert_eq!(output::table(&rows(&counters, "")), "bytes   2K\nhits    2048\ncalls\n  read  3\n");
    }
}
