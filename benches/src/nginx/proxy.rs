//! nginx with its cache on one contender, and what a pass of requests costs there.

use anyhow::Result;
use nix::sys::statvfs::statvfs;

use super::server::Nginx;
use super::{Network, wrk};
use crate::support::objects::make_levels;
use crate::support::{Bench, Contender, Disk, MIB, Shape, Site, Store};

const CHECKED_OBJECTS: usize = 20;

/// What one pass measured. The counts are for each request.
pub struct Pass {
    pub per_second: f64,
    pub slow_milliseconds: f64,
    pub device_reads: f64,
    pub fuse_requests: f64,
    pub hit_ratio: f64,
    /// What the cache takes of its ext4 at the end. For hashcachefs that is the store's file.
    pub disk_mib: f64,
}

pub struct Proxy<'a> {
    bench: &'a Bench,
    origin: &'a Nginx,
    /// It is dropped before the site.
    nginx: Nginx,
    site: Site<'a>,
}

impl<'a> Proxy<'a> {
    /// One on each of `Contender::ON_DISK`, empty. The store's size is the `max_size` of the cache on ext4.
    pub fn pair(bench: &'a Bench, network: &Network, origin: &'a Nginx, shape: Shape) -> Result<[Self; 2]> {
        let start = |contender| {
            let (site, address, max_size_bytes) = if contender == Contender::Hashcachefs {
                let mut store = Store::new(bench, shape, &["--proxy", "nginx"])?;
                store.mount.start()?;
                (Site::Hashcachefs(Box::new(store)), "127.0.0.1:8080", None)
            } else {
                // nginx enforces `max_size` late, so the disk needs room to spare.
                let disk = Disk::new(bench, shape.size_bytes + (1 << 30))?;
                (Site::Ext4(disk), "127.0.0.1:8082", Some(shape.size_bytes))
            };
            // A cache in use has all its directories.
            let cache = site.root().join("cache");
            make_levels(&cache)?;
            site.settle()?;
            let nginx = Nginx::proxy(bench, network, address, &cache, max_size_bytes)?;
            anyhow::Ok(Self { bench, origin, nginx, site })
        };
        let pair = [start(Contender::Hashcachefs)?, start(Contender::Ext4)?];
        // A trial at a smaller scale is not worth the minute.
        if bench.arguments.scale >= 1.0 {
            pair.iter().try_for_each(|proxy| proxy.nginx.wait_for_cache_loader())?;
        }
        Ok(pair)
    }

    pub fn pass(&self, serials: &[u64]) -> Result<Pass> {
        let (fetches_before, fuse_before) = (self.origin.requests_served()?, self.fuse_requests()?);
        let (replies, traffic) = self.site.counting(|| wrk::run(self.bench, &self.nginx, serials))?;
        let disk_mib = self.disk_bytes()? as f64 / MIB as f64;
        let fuse_requests = self.fuse_requests()? - fuse_before;
        // The origin also counts the request for its count.
        let misses = self.origin.requests_served()? - fetches_before - 1;
        // wrk does not look at the bodies.
        serials.iter().take(CHECKED_OBJECTS).try_for_each(|&serial| self.nginx.check(serial))?;
        // Otherwise these writes would go on during the other contender's pass.
        self.site.settle()?;
        let requests = serials.len() as f64;
        Ok(Pass {
            per_second: replies.per_second,
            slow_milliseconds: replies.slow_milliseconds,
            device_reads: traffic.reads as f64 / requests,
            fuse_requests: fuse_requests as f64 / requests,
            hit_ratio: 1.0 - misses as f64 / requests,
            disk_mib,
        })
    }

    fn disk_bytes(&self) -> Result<u64> {
        let usage = statvfs(&self.site.disk().map_or_else(|| self.site.root(), Disk::root))?;
        Ok((usage.blocks() - usage.blocks_free()) * usage.fragment_size())
    }

    /// Zero on ext4.
    pub fn daemon_mib(&self) -> Result<f64> {
        if let Site::Hashcachefs(store) = &self.site { store.peak_mib() } else { Ok(0.0) }
    }

    fn fuse_requests(&self) -> Result<u64> {
        let Site::Hashcachefs(store) = &self.site else { return Ok(0) };
        Ok(store.mount.fuse_requests()?.values().sum())
    }
}
