//! `hashcachefs mount`.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use clap::{Args, ValueEnum};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::unistd::geteuid;

use super::arguments::{MountpointArgument, ShapeArguments, StoreArgument, parse_positive_size};
use super::daemon::{self, Launcher};
use super::device::DeviceNumber;
use super::logging;
use super::mountpoint::NewDirectories;
use super::node::NodeArguments;
use super::transactions::TransactionArguments;
use crate::engine::{Ending, Engine};
use crate::error::{Error, Result};
use crate::fuse::session::{self, Health, MountTable, StopSignals, Target};
use crate::policy::Retention;
use crate::policy::resource::Objective;
use crate::proxy::{KeyTemplate, Proxy, parse_header_name};
use crate::store::overflow::OverflowSpace;
use crate::store::volume::Volume;
use crate::transactions::{Destination, Writer};
use crate::tree::{ProxyChoice, ProxyFlags, Settings};
use crate::units::parse_size;

/// Mount a cache, creating the store and the mount point if they are missing
///
/// Returns when the mount is ready. From then on the daemon logs to syslog or --log-file, at the level in RUST_LOG.
#[derive(Args)]
#[command(after_help = "Example:\n  hashcachefs mount /var/cache/web.store /var/cache/web --size 10G")]
pub(super) struct Mount {
    #[command(flatten)]
    store: StoreArgument,
    #[command(flatten)]
    mountpoint: MountpointArgument,
    /// Stay in the foreground and log to standard error
    #[arg(long)]
    foreground: bool,
    /// Append messages to FILE instead of syslog; it can be rotated at any time
    #[arg(long, value_name = "FILE")]
    log_file: Option<PathBuf>,
    /// Set by the option `noexec` of mount(8).
    #[arg(skip)]
    pub(super) no_exec: bool,
    /// All of the daemon's RAM other than the index [default: 64M, and beside it 48 bytes for each file that the kernel
    /// caches, up to 1% of RAM]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    memory: Option<u64>,
    /// Let other users into the mount (the default for root)
    #[arg(long)]
    allow_other: bool,
    /// Let the members of GROUP, a name or a number, purge and list, and nothing else
    #[arg(long, value_name = "GROUP", value_parser = super::arguments::parse_group)]
    purge_group: Option<u32>,
    /// Never evict files that match; may be repeated
    #[arg(long = "pin", value_name = "GLOB")]
    pins: Vec<String>,
    /// Recognise this proxy's files, so that they can be purged by URL and by tag. The store remembers it; `none` makes
    /// it forget
    #[arg(long, value_name = "NAME")]
    proxy: Option<ProxyName>,
    /// One more response header to take tags from; may be repeated. The store remembers them
    #[arg(long = "tag-header", value_name = "NAME", value_parser = parse_header_name)]
    tag_headers: Vec<String>,
    /// The proxy's cache key in nginx's notation, if purges by URL do not find it by themselves. The store remembers it
    #[arg(long, value_name = "TEMPLATE", value_parser = |text: &str| KeyTemplate::parse(text).map(|_| text.to_owned()))]
    proxy_key: Option<String>,
    /// Host space beside the store for a proxy's open files that the store has no room for; 0 turns it off
    /// [default: the store's size]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    overflow: Option<u64>,
    /// Which files stay when room is needed [default: s3-fifo]
    #[arg(long, value_name = "POLICY", value_enum)]
    retention: Option<Retention>,
    /// What to serve most of; implies --retention resource [default: hits]
    #[arg(long, value_enum)]
    objective: Option<Objective>,
    /// The disks' bytes a second, which files with a bitrate may not exceed; implies --retention resource
    #[arg(long, value_name = "SIZE", value_parser = parse_positive_size)]
    disk_bandwidth: Option<u64>,
    #[command(flatten)]
    shape: ShapeArguments,
    #[command(flatten)]
    transactions: TransactionArguments,
    #[command(flatten)]
    fleet: NodeArguments,
}

#[derive(Clone, Copy, ValueEnum)]
enum ProxyName {
    Nginx,
    Squid,
    Apache,
    None,
}

impl Mount {
    pub(super) fn run(self) -> Result<()> {
        let (settings, mut target) = (self.settings()?, self.target()?);
        let (log, destination) = (self.transactions.log(), self.transactions.destination(&target)?);
        let log_file = self.log_file(&target)?;
        let fleet = self.fleet.plan()?;
        let launcher = if self.foreground { None } else { Some(Launcher::fork(&target.store)?) };
        daemon::prepare();
        let signals = StopSignals::block(destination.is_some().then(|| log.clone()));
        let _counting = logging::count_repeats()?;
        session::clear_dead(&target.mountpoint)?;
        let directories = NewDirectories::create(&target.mountpoint)?;
        target.check()?;
        log_file.map_or(Ok(()), logging::use_file)?;
        let (volume, new_store) = Volume::open_or_create(&target.store, &self.shape.shape(), Engine::format)?;
        let writer = destination.map(|destination| Writer::open(&log, destination)).transpose()?;
        let engine = Engine::open(volume, Settings { transactions: log, ..settings })?;
        let node = self.set_up_overflow(&target, &engine).and_then(|()| fleet.carry_out(&engine, &target.mountpoint));
        let node = node.inspect_err(|_| _ = engine.close(Ending::Unmounted))?;
        let device = DeviceNumber::recall(&engine, engine.inspect(|tree| tree.proxy()));
        target.minors.extend(device.iter().flat_map(DeviceNumber::wishes));
        // Declared after the engine, so the last records are written before the store is unlocked.
        let mut _logging = None;
        // After a failure these go once the mount has gone, and the store first, as it may lie in a new directory.
        let mut created = Some((new_store, directories));
        let outcome = session::serve(&engine, node.clone().map(|node| Arc::new(node) as _), &target, signals, || {
            device.map_or(Ok(()), |device| device.record(&engine, &target))?;
            launcher.map_or(Ok(()), Launcher::release)?;
            if let Some((new_store, directories)) = created.take() {
                new_store.keep();
                directories.keep();
            }
            _logging = writer.map(Writer::start).transpose()?;
            if self.foreground {
                daemon::notify_ready();
            }
            Ok(())
        });
        if let Some(node) = node {
            node.leave();
        }
        outcome
    }

    /// Finds the mistakes that show without touching anything.
    pub(super) fn validate(&self) -> Result<()> {
        let target = self.settings().and(self.target())?;
        self.fleet.plan()?;
        self.transactions.destination(&target).and(self.log_file(&target)).map(drop)
    }

    /// Whether a daemon already serves this store at this mount point.
    pub(super) fn is_mounted(&self) -> Result<bool> {
        let (target, table) = (self.target()?, MountTable::read()?);
        match table.cache_at(&target.mountpoint) {
            Some(entry) if entry.store() == target.store => Ok(entry.health()? == Health::Serving),
            _ => Ok(false),
        }
    }

    fn log_file(&self, target: &Target) -> Result<Option<Destination>> {
        let store = || target.store.iter().map(Path::to_owned).collect();
        self.log_file.as_ref().map(|path| Destination::named("log file", path, &target.mountpoint, store())).transpose()
    }

    /// Whether there is a proxy is known only once the store is open.
    fn set_up_overflow(&self, target: &Target, engine: &Engine) -> Result<()> {
        if self.overflow.is_some() {
            engine.inspect(|tree| tree.require_proxy("--overflow"))?;
        }
        let space = self.overflow_space(target, engine);
        engine.maintain(|tree| tree.use_overflow(space));
        Ok(())
    }

    /// A cache without its overflow is still better than none, so a failure is only a warning.
    fn overflow_space(&self, target: &Target, engine: &Engine) -> Option<Arc<OverflowSpace>> {
        let limit_bytes = self.overflow.unwrap_or(engine.layout().geometry.total_bytes());
        if engine.inspect(|tree| tree.proxy()).is_none() || limit_bytes == 0 {
            return None;
        }
        // Each file in the overflow takes a descriptor.
        if let Ok((_, most)) = getrlimit(Resource::RLIMIT_NOFILE) {
            _ = setrlimit(Resource::RLIMIT_NOFILE, most, most);
        }
        let directory = target.store.iter().next()?.parent()?;
        let space = OverflowSpace::new(directory.to_owned(), limit_bytes);
        space.inspect_err(|error| log::warn!("{error}; a download that the store has no room for will be cut")).ok()
    }

    fn retention(&self) -> Result<Retention> {
        match self.retention {
            chosen if self.objective.is_none() && self.disk_bandwidth.is_none() => Ok(chosen.unwrap_or_default()),
            None | Some(Retention::Resource) => Ok(Retention::Resource),
            Some(_) => Err(Error::invalid("--objective and --disk-bandwidth work only with --retention resource")),
        }
    }

    fn proxy_flags(&self) -> ProxyFlags {
        let choice = match self.proxy {
            None => ProxyChoice::Remembered,
            Some(ProxyName::Nginx) => ProxyChoice::Named(Proxy::Nginx),
            Some(ProxyName::Squid) => ProxyChoice::Named(Proxy::Squid),
            Some(ProxyName::Apache) => ProxyChoice::Named(Proxy::Apache),
            Some(ProxyName::None) => ProxyChoice::Forget,
        };
        ProxyFlags { choice, tag_headers: self.tag_headers.clone(), key: self.proxy_key.clone() }
    }

    fn settings(&self) -> Result<Settings> {
        let mut settings = Settings {
            pins: self.pins.clone(),
            proxy: self.proxy_flags(),
            retention: self.retention()?,
            objective: self.objective.unwrap_or_default(),
            disk_bytes_per_sec: self.disk_bandwidth,
            ..Settings::default()
        };
        match self.memory {
            Some(memory_bytes) => settings.memory_bytes = memory_bytes,
            None => settings.inode_table_bytes = crate::sys::ram_bytes().map(|ram_bytes| ram_bytes / 100),
        }
        settings.validate()?;
        Ok(settings)
    }

    fn target(&self) -> Result<Target> {
        let (store, mountpoint) = (self.store.paths()?, self.mountpoint.resolve()?);
        if let Some(path) = store.iter().find(|path| path.starts_with(&mountpoint)) {
            let (path, mountpoint) = (path.display(), mountpoint.display());
            return Err(Error::invalid(format!(
                "{path} is inside the mount point {mountpoint}; put the store elsewhere"
            )));
        }
        let allow_other = self.allow_other || geteuid().is_root();
        if self.purge_group.is_some() && !allow_other {
            return Err(Error::invalid("the members of --purge-group could not enter the mount; add --allow-other"));
        }
        Ok(Target {
            store,
            mountpoint,
            allow_other,
            purge_group: self.purge_group,
            no_exec: self.no_exec,
            minors: Vec::new(),
        })
    }
}
