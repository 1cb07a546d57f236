//! The flags that make a mount a node of a fleet, and what the store remembers of them.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use clap::Args;
use clap::builder::NonEmptyStringValueParser;

use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::fleet::stream::{Node, Server, announce_departure};
use crate::tree::FleetFlags;

/// The value of `--fleet` that makes the store forget its fleet.
const NONE: &str = "none";

#[derive(Args)]
#[command(next_help_heading = "Fleet")]
pub(super) struct NodeArguments {
    /// The Redis stream that carries the fleet's purges: redis://HOST:PORT/NAME, or rediss:// for TLS. The store
    /// remembers it with the three flags that go with it, but never a password; `none` makes it forget
    #[arg(long, value_name = "URL")]
    fleet: Option<String>,
    /// Read the password from FILE, which keeps it out of the list of processes
    #[arg(long, value_name = "FILE")]
    fleet_password_file: Option<PathBuf>,
    /// Trust the certificates in this PEM file instead of the system's
    #[arg(long, value_name = "FILE")]
    fleet_ca: Option<PathBuf>,
    /// What `purge --wait` calls this node; no two may share a name [default: HOST:MOUNTPOINT]
    #[arg(long, value_name = "NAME", value_parser = NonEmptyStringValueParser::new())]
    fleet_node: Option<String>,
}

/// What a mount does about a fleet.
pub(super) enum Plan {
    Join(Box<Server>, FleetFlags),
    Forget,
    /// It does what the store remembers, with these in place of the flags that it has.
    Recall {
        password_file: Option<PathBuf>,
        ca_file: Option<PathBuf>,
        node: Option<String>,
    },
}

impl NodeArguments {
    /// Reads the files that are named, and uses neither the store nor the network.
    pub(super) fn plan(&self) -> Result<Plan> {
        let (password_file, ca_file) = (absolute(&self.fleet_password_file)?, absolute(&self.fleet_ca)?);
        let node = self.fleet_node.clone();
        match self.fleet.as_deref() {
            None => Ok(Plan::Recall { password_file, ca_file, node }),
            Some(NONE) if password_file.is_some() || ca_file.is_some() || node.is_some() => Err(needs_fleet()),
            Some(NONE) => Ok(Plan::Forget),
            Some(url) => {
                let server = Server::new(url, password_file.as_deref(), ca_file.as_deref())?;
                let (url, had_password) = without_password(url);
                let flags = FleetFlags { url, had_password, password_file, ca_file, node, signed_as: String::new() };
                flags.validate().map(|()| Plan::Join(Box::new(server), flags))
            }
        }
    }
}

impl Plan {
    /// Returns once the store is fit to be served. Flags are remembered only when they have worked, so that a mistyped
    /// address does not replace the right one.
    pub(super) fn carry_out(self, engine: &Arc<Engine>, mountpoint: &Path) -> Result<Option<Node>> {
        let remembered = engine.inspect(|tree| tree.fleet_flags());
        let Some((server, mut flags)) = self.resolve(remembered.clone())? else {
            let Some(old) = remembered else { return Ok(None) };
            depart(&old);
            return remember(engine, None).map(|()| None);
        };
        flags.signed_as = flags.node.clone().unwrap_or_else(|| default_name(mountpoint));
        let node = Node::join(server, flags.signed_as.clone(), engine)?;
        if let Some(old) = remembered.as_ref().filter(|old| address(&old.url) != address(&flags.url)) {
            depart(old);
        }
        if remembered.as_ref() != Some(&flags)
            && let Err(error) = remember(engine, Some(flags))
        {
            node.leave();
            return Err(error);
        }
        Ok(Some(node))
    }

    fn resolve(self, remembered: Option<FleetFlags>) -> Result<Option<(Server, FleetFlags)>> {
        match (self, remembered) {
            (Self::Join(server, flags), _) => Ok(Some((*server, flags))),
            (Self::Forget, _) | (Self::Recall { password_file: None, ca_file: None, node: None }, None) => Ok(None),
            (Self::Recall { .. }, None) => Err(needs_fleet()),
            (Self::Recall { password_file, ca_file, node }, Some(old)) => {
                let flags = FleetFlags {
                    password_file: password_file.or(old.password_file),
                    ca_file: ca_file.or(old.ca_file),
                    node: node.or(old.node),
                    ..old
                };
                flags.validate()?;
                Ok(Some((recalled_server(&flags)?, flags)))
            }
        }
    }
}

/// Serving without following would miss purges, so a fleet that cannot be followed fails the mount.
fn recalled_server(flags: &FleetFlags) -> Result<Server> {
    let server = if flags.had_password && flags.password_file.is_none() {
        Err(Error::invalid("its password is never remembered, so give --fleet again or --fleet-password-file"))
    } else {
        Server::new(&flags.url, flags.password_file.as_deref(), flags.ca_file.as_deref())
    };
    server.map_err(|error| {
        let url = address(&flags.url);
        Error::new(error.errno(), format!("this store follows the fleet at {url}: {error}; --fleet none leaves it"))
    })
}

/// A fleet's Redis may be gone for good, so a failure must not keep the store from being mounted.
fn depart(old: &FleetFlags) {
    if let Err(error) = recalled_server(old).and_then(|server| announce_departure(server, old.signed_as.clone())) {
        let name = &old.signed_as;
        log::warn!(
            "`purge --wait` in the old fleet may still call {name} safe, so take it off the roll with HDEL: {error}"
        );
    }
}

/// A URL without its scheme and user.
fn address(url: &str) -> &str {
    let rest = url.split_once("://").map_or(url, |(_, rest)| rest);
    rest.rsplit('@').next().unwrap_or(rest)
}

fn remember(engine: &Engine, flags: Option<FleetFlags>) -> Result<()> {
    engine.mutate(|tree| tree.set_fleet_flags(flags.clone()))?;
    engine.commit()
}

fn needs_fleet() -> Error {
    Error::invalid("--fleet-node, --fleet-ca and --fleet-password-file work only in a fleet; add --fleet URL")
}

fn absolute(path: &Option<PathBuf>) -> Result<Option<PathBuf>> {
    let resolve = |path| std::path::absolute(path).map_err(|error| Error::io("cannot resolve a fleet's file", &error));
    path.as_ref().map(resolve).transpose()
}

/// Takes a URL that `Server::new` has accepted. Also returns whether it had a password.
fn without_password(url: &str) -> (String, bool) {
    let mut url = redis::parse_redis_url(url).expect("the URL has been parsed before");
    let had_password = url.password().is_some();
    url.set_password(None).expect("the URL has a host");
    (url.into(), had_password)
}

fn default_name(mountpoint: &Path) -> String {
    let host = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
    format!("{}:{}", host.trim(), mountpoint.display())
}
