//! The stream in Redis: adding entries, and reading them together with all that tells whether any are missing.
//!
//! The epoch is kept as the last id of a consumer group that nobody reads with. Unlike an entry it survives trimming,
//! and unlike another key it cannot outlive the stream.

use std::collections::HashMap;
use std::time::Duration;

use redis::{Cmd, FromRedisValue, RedisResult, Value, cmd};

use super::connection::{Connection, is_out_of_memory};
use crate::control::command::MAX_LINE_BYTES;
use crate::control::words::Words;
use crate::error::{Error, Result};
use crate::tree::{EntryId, Epoch, Position};

const EPOCH_GROUP: &str = "hashcachefs";
const COMMANDS_FIELD: &str = "commands";
/// Releases before `soft` and `again` skip lines that have those prefixes. So an entry with any has its lines here, and
/// the same purges without prefixes in `commands`, which is all that those releases read.
const PREFIXED_FIELD: &str = "prefixed";
/// A later release sets this on an entry that must not be skipped by a node that cannot read it.
const FORMAT_FIELD: &str = "format";
/// A day of one purge a second.
const KEPT_ENTRIES: u64 = 100_000;
const MAX_ENTRY_BYTES: usize = 2 * MAX_LINE_BYTES;
/// So a page takes at most 8 MiB, with each line in both fields.
const PAGE_ENTRIES: usize = 128;

type Fields = HashMap<String, Value>;

pub(super) enum Content {
    Commands(Vec<u8>),
    Malformed,
    LaterFormat,
}

pub(super) struct Entry {
    pub id: EntryId,
    pub content: Content,
}

/// The stream at one instant.
pub(super) struct Snapshot {
    /// The last entry that was added, whether or not it is still there.
    pub end: Position,
    pub length: u64,
    pub first_id: Option<EntryId>,
    /// The highest id that `XDEL` has taken. Trimming does not move it.
    pub max_deleted_id: EntryId,
    /// From the id that was asked for, inclusive.
    pub page: Vec<Entry>,
}

/// The last entry of what was published.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Receipt {
    pub epoch: Epoch,
    pub id: EntryId,
}

impl Connection {
    fn on_stream(&self, words: &[&str]) -> Cmd {
        let mut command = Cmd::new();
        command.arg(words).arg(&self.server.name);
        command
    }

    fn new_epoch(&mut self) -> Result<String> {
        let sequence = getrandom::u64().map_err(|error| Error::new(libc::EIO, format!("no randomness: {error}")))?;
        Ok(EntryId { unix_millis: self.unix_time()?.as_millis() as u64, sequence: sequence >> 1 }.to_string())
    }

    /// Creates the stream and its epoch, unless they exist.
    pub(super) fn found(&mut self) -> Result<()> {
        let mut create = self.on_stream(&["XGROUP", "CREATE"]);
        match create.arg(EPOCH_GROUP).arg(self.new_epoch()?).arg("MKSTREAM").exec(&mut self.redis) {
            // A full Redis refuses the command without looking whether there is anything to create.
            Err(error) if is_out_of_memory(&error) && self.has_epoch() => Ok(()),
            Err(error) if error.code() != Some("BUSYGROUP") => Err(self.server.explain(&error)),
            _ => Ok(()),
        }
    }

    fn has_epoch(&mut self) -> bool {
        self.call(&self.on_stream(&["XINFO", "GROUPS"])).is_ok_and(|groups| epoch_in(&groups).is_some())
    }

    /// Makes every node take the stream for a new one.
    pub(super) fn renew_epoch(&mut self) -> Result<()> {
        let epoch = self.new_epoch()?;
        self.call(self.on_stream(&["XGROUP", "SETID"]).arg(EPOCH_GROUP).arg(epoch))
    }

    /// Adds whole lines, all of them or none.
    pub(crate) fn publish(&mut self, lines: &[u8]) -> Result<Receipt> {
        self.found()?;
        let mut transaction = redis::pipe();
        for text in pack(lines) {
            let mut add = self.on_stream(&["XADD"]);
            let plain: Vec<u8> = text.split_inclusive(|&byte| byte == b'\n').flat_map(without_prefixes).collect();
            add.arg(&["MAXLEN", "~"]).arg(KEPT_ENTRIES).arg("*").arg(COMMANDS_FIELD).arg(&plain);
            if plain != text {
                add.arg(PREFIXED_FIELD).arg(text);
            }
            transaction.add_command(add);
        }
        transaction.atomic().add_command(self.on_stream(&["XINFO", "GROUPS"]));
        let replies: Vec<Value> = transaction.query(&mut self.redis).map_err(|error| self.server.explain(&error))?;
        let receipt = || {
            let [.., id, groups] = &replies[..] else { return None };
            Some(Receipt { epoch: epoch_in(groups)?, id: id_in(id)? })
        };
        receipt().ok_or_else(|| self.bad_reply())
    }

    pub(super) fn snapshot(&mut self, from: EntryId) -> Result<Snapshot> {
        match self.read(from) {
            Ok(Some(snapshot)) => return Ok(snapshot),
            Err(error) if error.is_io_error() => return Err(self.server.explain(&error)),
            // The stream has gone, or has been made again by a plain `XADD`.
            _ => self.found()?,
        }
        self.read(from).map_err(|error| self.server.explain(&error))?.ok_or_else(|| self.bad_reply())
    }

    /// Redis at its `maxmemory` refuses even a transaction that only reads. It adds no entries then either, so plain
    /// reads do as well if the stream is the same before and after them.
    fn read(&mut self, from: EntryId) -> RedisResult<Option<Snapshot>> {
        let (info, groups) = (self.on_stream(&["XINFO", "STREAM"]), self.on_stream(&["XINFO", "GROUPS"]));
        let mut range = self.on_stream(&["XRANGE"]);
        range.arg(from.to_string()).arg("+").arg("COUNT").arg(PAGE_ENTRIES);
        let mut transaction = redis::pipe();
        transaction.atomic().add_command(info.clone()).add_command(groups.clone()).add_command(range.clone());
        let mut plain = redis::pipe();
        plain.add_command(groups.clone()).add_command(info.clone()).add_command(range);
        plain.add_command(info).add_command(groups);
        loop {
            match transaction.query(&mut self.redis) {
                Err(error) if is_out_of_memory(&error) => {}
                outcome => return outcome.map(|(info, groups, page)| snapshot_in(&info, &groups, &page)),
            }
            let [groups_before, info_before, page, info, groups]: [Value; 5] = plain.query(&mut self.redis)?;
            if info == info_before && groups == groups_before {
                return Ok(snapshot_in(&info, &groups, &page));
            }
        }
    }

    /// Returns when there is an entry after `id`, or after `limit`. Redis does not end the wait if the stream goes.
    pub(super) fn await_entry(&mut self, id: EntryId, limit: Duration) -> Result<()> {
        let mut read = cmd("XREAD");
        read.arg(&["COUNT", "1", "BLOCK"]).arg(limit.as_millis() as u64);
        self.call(read.arg("STREAMS").arg(&self.server.name).arg(id.to_string()))
    }
}

/// The texts of as few entries as hold the lines.
fn pack(lines: &[u8]) -> Vec<Vec<u8>> {
    let mut texts: Vec<Vec<u8>> = Vec::new();
    for line in lines.split_inclusive(|&byte| byte == b'\n') {
        match texts.last_mut().filter(|text| text.len() + line.len() <= MAX_ENTRY_BYTES) {
            Some(text) => text.extend(line),
            None => texts.push(line.to_vec()),
        }
    }
    texts
}

fn without_prefixes(line: &[u8]) -> Vec<u8> {
    let mut words = Words::new(line);
    match words.word().ok().flatten().as_deref() {
        Some(b"soft") => {}
        Some(b"again") => _ = words.word(),
        _ => return line.to_vec(),
    }
    without_prefixes(&[words.rest(), b"\n"].concat())
}

fn value<T: FromRedisValue>(value: &Value) -> Option<T> {
    T::from_redis_value_ref(value).ok()
}

fn id_in(text: &Value) -> Option<EntryId> {
    value::<String>(text)?.parse().ok()
}

fn epoch_in(groups: &Value) -> Option<Epoch> {
    let is_ours = |group: &Fields| group.get("name").and_then(value::<String>).is_some_and(|name| name == EPOCH_GROUP);
    let group = groups.as_sequence()?.iter().filter_map(value::<Fields>).find(is_ours)?;
    id_in(group.get("last-delivered-id")?).map(Epoch)
}

fn entry_in(entry: &Value) -> Option<Entry> {
    let [id, fields] = entry.as_sequence()? else { return None };
    let words: Vec<Vec<u8>> = fields.as_sequence()?.iter().map(value).collect::<Option<_>>()?;
    let values = |name: &'static str| words.chunks_exact(2).filter(move |pair| pair[0] == name.as_bytes());
    let field = if values(PREFIXED_FIELD).next().is_some() { PREFIXED_FIELD } else { COMMANDS_FIELD };
    let texts: Vec<&[u8]> = values(field).map(|pair| &pair[1][..]).collect();
    let content = match (values(FORMAT_FIELD).any(|pair| pair[1] != b"1"), texts.is_empty()) {
        (true, _) => Content::LaterFormat,
        (false, true) => Content::Malformed,
        (false, false) => Content::Commands(texts.join(&b'\n')),
    };
    Some(Entry { id: id_in(id)?, content })
}

fn snapshot_in(info: &Value, groups: &Value, page: &Value) -> Option<Snapshot> {
    let info: Fields = value(info)?;
    let (id, count) = (id_in(info.get("last-generated-id")?)?, value(info.get("entries-added")?)?);
    Some(Snapshot {
        end: Position { epoch: epoch_in(groups)?, id, count },
        length: value(info.get("length")?)?,
        first_id: info.get("first-entry").and_then(entry_in).map(|entry| entry.id),
        max_deleted_id: id_in(info.get("max-deleted-entry-id")?)?,
        page: page.as_sequence()?.iter().map(entry_in).collect::<Option<_>>()?,
    })
}
