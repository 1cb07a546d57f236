//! `hashcachefs purge`.

mod hints;

use std::ffi::{CStr, OsString};
use std::fs::File;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};
use std::time::Duration;

use clap::builder::{OsStringValueParser, TypedValueParser};
use clap::{ArgGroup, Args};

use super::fleet::{self, FleetArguments, UrlShare};
use super::output;
use crate::control::command::{MAX_AGAIN, MAX_LINE_BYTES, line_too_long};
use crate::control::words;
use crate::error::{Error, Result};
use crate::fuse::session::{CONTROL_FILE, MountEntry, MountTable};
use crate::paths::resolve;
use crate::sys;
use crate::units::parse_duration;

/// On a descriptor of the control file: how many files its commands removed, once they all have.
const REMOVED_ATTRIBUTE: &CStr = c"user.cache.removed";

/// Remove files from a mounted cache, and say how many there were
///
/// Once it returns, no open finds them, even after a power cut. Programs that have one open can finish with it.
///
/// Several selectors add up: a file goes if any one of them matches it. If none matches, the status is 0 and standard
/// error has the likely cause. With --fleet it publishes the purge to every node instead, and --wait says which have
/// applied it.
#[derive(Args)]
#[command(after_help = "Example:\n  hashcachefs purge /var/cache/web --tag product-42 --tag prices\n  \
    hashcachefs purge /var/cache/web --url https://example.org/shop/ --soft --again 2s\n  \
    hashcachefs purge --fleet redis://10.0.0.5/web --tag prices --wait")]
pub(super) struct Purge {
    /// The directory where the cache appears
    #[arg(required_unless_present = "fleet", conflicts_with_all = ["fleet", "fleet_password_file", "fleet_ca", "wait"])]
    mountpoint: Option<PathBuf>,
    /// Leave the responses of nginx and Apache in place but expired, so that they can be served while they are refreshed
    #[arg(long)]
    soft: bool,
    /// Have the daemon repeat the purge this much later, for pages that were being rendered; this does not wait for it
    #[arg(long, value_name = "DURATION", value_parser = parse_delay)]
    again: Option<Duration>,
    /// Print the outcome as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    selectors: Selectors,
    #[command(flatten)]
    stream: FleetArguments,
    /// Report which nodes have applied it, and fail if one that may be serving has not within TIME [default: 10s]
    #[arg(long, value_name = "TIME", requires = "fleet", value_parser = parse_duration)]
    #[arg(num_args = 0..=1, default_missing_value = "10s")]
    wait: Option<Duration>,
}

#[derive(Args, Clone)]
#[command(next_help_heading = "Selectors, which add up", group(ArgGroup::new("what").required(true).multiple(true)))]
struct Selectors {
    /// Every file that depends on ID, directly or not; may be repeated
    #[arg(long = "tag", value_name = "ID", group = "what", value_parser = not_empty())]
    tags: Vec<OsString>,
    /// The page at URL, as it stands in a browser, or under that key of the proxy; a final * matches a prefix; needs a
    /// mount with --proxy; may be repeated
    #[arg(long = "url", value_name = "URL", group = "what", value_parser = not_empty())]
    urls: Vec<OsString>,
    /// A file, or all files beneath a directory: a path that leads into the mount, or else one from the mount's root;
    /// may be repeated
    #[arg(long = "path", value_name = "PATH", group = "what")]
    paths: Vec<PathBuf>,
    /// Every file that is not pinned
    #[arg(long, group = "what", conflicts_with_all = ["tags", "urls", "paths"])]
    all: bool,
}

impl Purge {
    pub(super) fn run(self) -> Result<()> {
        if let Some(server) = self.stream.server()? {
            let lines = self.commands(from_every_root)?;
            hints::slips(&self.selectors).iter().for_each(output::note);
            return fleet::publish(&server, &lines, self.selectors.url_share(), self.wait, self.json);
        }
        let mountpoint = resolve(self.mountpoint.as_deref().expect("it is required without --fleet"))?;
        let table = MountTable::read()?;
        let cache = table.require_root_at(&mountpoint)?;
        let lines = self.commands(|path| from_root(path, &table, cache))?;
        let removed = cache.ask(move || send(&mountpoint, &lines).map_err(|error| explain(&mountpoint, &error)))??;
        let verb = if self.soft { "expired or removed" } else { "removed" };
        output::print(match removed {
            _ if self.json => format!("{}\n", serde_json::json!({ "removed": removed })),
            1 => format!("{verb} 1 file\n"),
            _ => format!("{verb} {removed} files\n"),
        })?;
        if removed == 0 {
            self.say_why_not(cache);
        }
        Ok(())
    }

    /// The purge has succeeded, even if no cause can be found.
    fn say_why_not(self, cache: &MountEntry) {
        let mountpoint = cache.mountpoint.clone();
        match cache.ask(move || hints::causes(&mountpoint, &self.selectors, self.soft)) {
            Ok(Ok(causes)) if !causes.is_empty() => {
                causes.iter().for_each(|cause| output::note(format_args!("nothing matched: {cause}")));
            }
            _ => output::note("nothing matched; `hashcachefs list` shows what is stored"),
        }
    }

    /// What the daemon would refuse is refused here, where the reason can be shown.
    fn commands(&self, locate: impl Fn(&Path) -> Result<PathBuf>) -> Result<Vec<u8>> {
        let Selectors { tags, urls, paths, all } = &self.selectors;
        let again = self.again.map(|delay| format!("again {}s ", delay.as_secs_f64())).unwrap_or_default();
        let prefix = again + if self.soft { "soft " } else { "" };
        let line = |verb: &str, argument: &[u8]| {
            let line = [prefix.as_bytes(), verb.as_bytes(), b" ", &words::quote(argument), b"\n"].concat();
            if line.len() > MAX_LINE_BYTES + 1 { Err(line_too_long()) } else { Ok(line) }
        };
        let mut lines = if *all { format!("{prefix}clear\n").into_bytes() } else { Vec::new() };
        for tag in tags {
            lines.extend(line("changed", &words::id(tag.as_bytes())?)?);
        }
        for path in paths {
            lines.extend(line("purge", locate(path)?.as_os_str().as_bytes())?);
        }
        // These come last, since they end a long write early on a mount without a proxy.
        for url in urls {
            lines.extend(line("purge-url", url.as_bytes())?);
        }
        Ok(lines)
    }
}

impl Selectors {
    fn url_share(&self) -> UrlShare {
        match (self.urls.is_empty(), self.tags.is_empty() && self.paths.is_empty()) {
            (true, _) => UrlShare::None,
            (false, false) => UrlShare::Part,
            (false, true) => UrlShare::All,
        }
    }
}

fn parse_delay(text: &str) -> Result<Duration> {
    let delay = parse_duration(text)?;
    if delay > MAX_AGAIN { Err(Error::invalid("a purge can be repeated at most a day later")) } else { Ok(delay) }
}

/// An empty value is most likely a variable that was not set.
pub(super) fn not_empty() -> impl TypedValueParser<Value = OsString> {
    OsStringValueParser::new().try_map(|value| if value.is_empty() { Err("it is empty") } else { Ok(value) })
}

fn has_dots(path: &Path) -> bool {
    path.components().any(|part| matches!(part, Component::CurDir | Component::ParentDir))
}

/// `path` as the control file takes it. A symbolic link in the cache stands for itself, unless a slash follows it.
fn from_root(path: &Path, table: &MountTable, cache: &MountEntry) -> Result<PathBuf> {
    let locate = |host: &Path| {
        let absolute = std::path::absolute(host).map_err(|error| Error::io(format!("cannot use {path:?}"), &error))?;
        let itself = match (absolute.parent(), absolute.file_name()) {
            (Some(parent), Some(name)) if !path.as_os_str().as_bytes().ends_with(b"/") => resolve(parent)?.join(name),
            _ => resolve(&absolute)?,
        };
        match table.path_in(cache, &itself) {
            None => resolve(&absolute).map(|target| table.path_in(cache, &target)),
            inside => Ok(inside),
        }
    };
    let (shown, mountpoint) = (path.display(), cache.mountpoint.display());
    let beneath = cache.mountpoint.join(path.strip_prefix("/").unwrap_or(path));
    let exists = |path: PathBuf| cache.ask(move || path.symlink_metadata().is_ok());
    match locate(path)? {
        Some(root) if root.parent().is_none() && !has_dots(path) && exists(beneath.clone())? => {
            let beneath = beneath.display();
            Err(Error::invalid(format!("{shown} could mean the whole cache or {beneath}; give / or that path")))
        }
        Some(inside) => Ok(inside),
        // Taken from the root, a `.` that was meant for the working directory would purge everything.
        None if has_dots(path) => Err(Error::invalid(format!(
            "{shown} does not lead into {mountpoint}; give a path from the mount's root, such as /images/a.png"
        ))),
        None => locate(&beneath)?.map_or_else(|| from_every_root(path), Ok),
    }
}

/// The nodes of a fleet have mount points of their own, so a path can only be from the root.
fn from_every_root(path: &Path) -> Result<PathBuf> {
    if has_dots(path) {
        let path = path.display();
        return Err(Error::invalid(format!("{path} is not a path from the mounts' root; give one like /images/a.png")));
    }
    Ok(Path::new("/").join(path).components().collect())
}

fn send(mountpoint: &Path, lines: &[u8]) -> io::Result<u64> {
    let mut control = File::options().write(true).open(mountpoint.join(CONTROL_FILE))?;
    control.write_all(lines)?;
    let mut count = [0; 32];
    let len_bytes = sys::read_attribute(&control, REMOVED_ATTRIBUTE, &mut count)?;
    String::from_utf8_lossy(&count[..len_bytes]).trim().parse().map_err(io::Error::other)
}

fn explain(mountpoint: &Path, error: &io::Error) -> Error {
    let path = mountpoint.display();
    let cause = match error.raw_os_error() {
        Some(libc::ENOTCONN | libc::ECONNABORTED) => {
            format!("the daemon of {path} is gone; run `hashcachefs mount`, then purge again")
        }
        Some(libc::EACCES | libc::EPERM) => {
            format!("cannot purge {path}: permission denied; run as the user who mounted it, or in its --purge-group")
        }
        Some(libc::EOPNOTSUPP) => {
            format!("{path} cannot find pages by --url; mount it with --proxy (any other selector has been purged)")
        }
        Some(libc::ENOBUFS) => format!("too many purges of {path} wait to be repeated; purge without --again"),
        Some(libc::EINVAL) => format!("the daemon of {path} refused the purge; its log says why"),
        _ => return Error::io(format!("cannot purge {path}"), error),
    };
    Error::new(error.raw_os_error().unwrap_or(libc::EIO), cause)
}
