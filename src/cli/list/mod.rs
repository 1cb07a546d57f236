//! `hashcachefs list`.

mod lines;

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, ErrorKind, IsTerminal, Write};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;

use clap::Args;

use super::arguments::MountpointArgument;
use super::purge::not_empty;
use crate::control::command::{MAX_LINE_BYTES, line_too_long};
use crate::control::words;
use crate::error::{Error, Result};
use crate::fuse::listing::{LISTING_ATTRIBUTE, query_line};
use crate::fuse::session::{CONTROL_FILE, MountTable};
use crate::sys;
use crate::time::{Clock, SystemClock};
use crate::tree::{Item, Query};

/// The largest value of an attribute.
const PAGE_BYTES: usize = 64 << 10;

/// List the files of a mounted cache, without making any look used
///
/// Each line has the size, the time left to live, the path from the mount's root, the URL and the tags, separated by
/// tabs. It is for root, the user who mounted, and the members of --purge-group.
#[derive(Args)]
#[command(after_help = "Example:\n  hashcachefs list /var/cache/web --url 'https://example.org/images/*'")]
pub(super) struct List {
    #[command(flatten)]
    mountpoint: MountpointArgument,
    /// Only files that depend directly on ID
    #[arg(long, value_name = "ID", value_parser = not_empty())]
    tag: Option<OsString>,
    /// Only objects that --proxy recognised under URL, where a final * matches a prefix
    #[arg(long, value_parser = not_empty())]
    url: Option<OsString>,
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
}

impl List {
    pub(super) fn run(self) -> Result<()> {
        let mountpoint = self.mountpoint.resolve()?;
        let cache = MountTable::read()?.require_root_at(&mountpoint)?.clone();
        let tag = self.tag.map(|tag| words::id(tag.as_bytes())).transpose()?;
        let line = query_line(&Query { tag, url: self.url.map(OsString::into_vec) });
        if line.len() > MAX_LINE_BYTES {
            return Err(line_too_long());
        }
        let failed = |error| explain(&cache.mountpoint, &error);
        let mut answer = cache.ask(move || Answer::to(&line, &mountpoint))?.map_err(failed)?;
        let mut stdout = io::stdout().lock();
        let mut text = if stdout.is_terminal() && !self.json { lines::HEADING.to_owned() } else { String::new() };
        loop {
            let page;
            (page, answer) = cache.ask(move || (answer.next(), answer))?;
            let Some(items) = page.map_err(failed)? else { break };
            let now = SystemClock.now();
            text.extend(items.iter().map(|item| if self.json { lines::json(item) } else { lines::plain(item, now) }));
            match stdout.write_all(std::mem::take(&mut text).as_bytes()) {
                Err(error) if error.kind() == ErrorKind::BrokenPipe => break,
                written => written.map_err(|error| Error::io("cannot write the output", &error))?,
            }
        }
        Ok(())
    }
}

pub(super) struct Answer {
    control: File,
    /// The start of an item.
    unread: Vec<u8>,
}

impl Answer {
    pub(super) fn to(query: &[u8], mountpoint: &Path) -> io::Result<Self> {
        let mut control = File::options().write(true).open(mountpoint.join(CONTROL_FILE))?;
        control.write_all(query).map(|()| Self { control, unread: Vec::new() })
    }

    pub(super) fn next(&mut self) -> io::Result<Option<Vec<Item>>> {
        let mut page = vec![0; PAGE_BYTES];
        match sys::read_attribute(&self.control, LISTING_ATTRIBUTE, &mut page)? {
            0 if self.unread.is_empty() => return Ok(None),
            0 => return Err(ErrorKind::InvalidData.into()),
            len_bytes => self.unread.extend(&page[..len_bytes]),
        }
        let (mut items, mut rest) = (Vec::new(), &self.unread[..]);
        loop {
            match postcard::take_from_bytes(rest) {
                Ok((item, after)) => {
                    items.push(item);
                    rest = after;
                }
                Err(postcard::Error::DeserializeUnexpectedEnd) => break,
                Err(_) => return Err(ErrorKind::InvalidData.into()),
            }
        }
        self.unread = rest.to_vec();
        Ok(Some(items))
    }
}

fn explain(mountpoint: &Path, error: &io::Error) -> Error {
    let path = mountpoint.display();
    let cause = match error.raw_os_error() {
        Some(libc::ENOTCONN | libc::ECONNABORTED) => {
            format!("the daemon of {path} is gone; run `hashcachefs mount` again")
        }
        Some(libc::EACCES | libc::EPERM) => {
            format!("cannot list {path}: permission denied; run as the user who mounted it, or in its --purge-group")
        }
        Some(libc::EINVAL) | None => format!("the daemon of {path} is of another version; unmount it and mount again"),
        _ => return Error::io(format!("cannot list {path}"), error),
    };
    Error::new(error.raw_os_error().unwrap_or(libc::EIO), cause)
}
