//! Which files may be evicted, and in what order.
//!
//! `pins` says which files stay whatever happens, `space` how many segments must be free, and `victim` which segments
//! could be cleaned. The choices themselves are made by `policy::cleaning`, from the facts that are gathered here.

pub(super) mod pins;
pub(crate) mod space;
pub(crate) mod victim;

use self::pins::Pins;
use self::space::Space;
use self::victim::Victim;
use super::settings::Settings;
use crate::error::Result;
use crate::policy::cleaning::{Decision, FileFacts, RetentionPolicy};
use crate::policy::resource::{File, Moment, ResourcePolicy};
use crate::policy::{Queue, Retention};
use crate::store::meta::{Meta, Pin, Priority};
use crate::store::record::Head;
use crate::store::{Store, Stored};
use crate::time::Time;

/// The present, as `Retention::Resource` counts it.
pub(super) fn moment(store: &Store, now: Time) -> Moment {
    Moment { generation: store.segments().next_generation.0, secs: now.secs as f64 + f64::from(now.nanos) / 1e9 }
}

pub(super) struct Eviction {
    /// Invariant 1: it has the state of `Retention::Resource` if, and only if, that is its retention.
    policy: RetentionPolicy,
    pins: Pins,
    /// Outside a mount the patterns are not known, so whatever they once pinned stays pinned.
    keeps_all_pins: bool,
}

impl Eviction {
    pub(super) fn new(store: &Store, settings: &Settings) -> Result<Self> {
        let Settings { retention, objective, disk_bytes_per_sec, .. } = *settings;
        let (log, now) =
            ((store.layout().segment_count(), store.layout().segment_bytes()), moment(store, settings.clock.now()));
        let resource_policy =
            (retention == Retention::Resource).then(|| ResourcePolicy::new(objective, disk_bytes_per_sec, log, now));
        Ok(Self {
            policy: RetentionPolicy { retention, resource_policy },
            pins: Pins::new(&settings.pins)?,
            keeps_all_pins: false,
        })
    }

    pub(super) fn retention(&self) -> Retention {
        debug_assert_eq!(
            self.policy.resource_policy.is_some(),
            self.policy.retention == Retention::Resource,
            "invariant 1 of eviction"
        );
        self.policy.retention
    }

    pub(super) fn pins(&self) -> &Pins {
        &self.pins
    }

    pub(super) fn keep_all_pins(&mut self) {
        self.keeps_all_pins = true;
    }

    /// The pin that a file has on this mount. `path` may be empty unless `needs_path` holds.
    pub(super) fn pin_for(&self, meta: &Meta, path: &[u8]) -> Pin {
        match self.fixed_pin(meta) {
            Some(pin) => pin,
            None if self.pins.matches(&meta.name, path) => Pin::ByName,
            None => Pin::No,
        }
    }

    /// Whether `pin_for` looks at the path of this file.
    pub(super) fn needs_path(&self, meta: &Meta) -> bool {
        self.fixed_pin(meta).is_none() && self.pins.has_paths()
    }

    /// A pin that does not depend on the patterns of this mount.
    fn fixed_pin(&self, meta: &Meta) -> Option<Pin> {
        (meta.pin == Pin::ByAttribute || self.keeps_all_pins && meta.is_pinned()).then_some(meta.pin)
    }

    pub(super) fn pick_victim(&self, space: &Space<'_>, is_forced: bool) -> Option<Victim> {
        victim::choose(space, &self.policy, is_forced)
    }

    pub(super) fn would_evict(&self, file: &FileFacts, victim: &Victim, now: Moment) -> bool {
        self.policy.second_chance(file, (victim.queue, victim.mode), now).is_none()
    }

    pub(super) fn decide(&mut self, file: &FileFacts, victim: &Victim, now: Moment) -> Decision {
        self.policy.decide(file, (victim.queue, victim.mode), now)
    }

    /// A file as `Retention::Resource` sees it, if that is the policy. One that was stored under another policy has no
    /// estimate, and counts as new when its head was written.
    pub(super) fn describe(&self, head: &Head, stored: Option<&Stored>, now: Moment) -> Option<File> {
        let (resource_policy, span) =
            (self.policy.resource_policy.as_ref()?, stored.and_then(|stored| stored.place.span()));
        let first =
            || resource_policy.first_estimate(span.map_or(now.generation, |span| span.address.generation.0), false);
        let reaccess = head.reaccess.unwrap_or_else(first);
        Some(File { id: head.ino.0, size_bytes: head.size_bytes, bits_per_sec: head.meta.xattrs().bitrate, reaccess })
    }

    /// Under `Retention::Resource`, gives new contents their estimate and, unless their owner has chosen one, their queue.
    pub(super) fn admit(&mut self, head: &mut Head, queue: &mut Queue, has_space: bool, now: Moment) {
        let Some(resource_policy) = &self.policy.resource_policy else { return };
        head.reaccess.get_or_insert(resource_policy.first_estimate(now.generation, *queue == Queue::Main));
        let is_ordinary =
            !head.meta.is_pinned() && matches!(head.meta.xattrs().priority, None | Some(Priority::Normal));
        if let Some((file, resource_policy)) =
            self.describe(head, None, now).zip(self.policy.resource_policy.as_mut()).filter(|_| is_ordinary)
        {
            *queue = resource_policy.admit(&file, has_space, now);
        }
    }

    /// Notes that continuous media have a new reader, who takes some of the disks' bandwidth.
    pub(super) fn note_viewer(&mut self, file: &File, now: Moment) {
        if let Some(resource_policy) = &mut self.policy.resource_policy {
            resource_policy.note_read(file, now);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tree::testing::{blank_store, meta};

    fn eviction(patterns: &[&str]) -> Eviction {
        let pins = patterns.iter().map(|&pattern| pattern.into()).collect();
        Eviction::new(&blank_store(), &Settings { pins, ..Settings::default() }).unwrap()
    }

    #[test]
    fn a_pattern_with_a_slash_matches_the_path_and_one_without_matches_the_name() {
        let eviction = eviction(&["*.idx", "/keep/"]);
        let pin = |name, path: &str| eviction.pin_for(&meta(name), path.as_bytes());
        assert_eq!(
            [pin("a.idx", "x/a.idx"), pin("a", "keep/x/a"), pin("a", "x/keep/a")],
            [Pin::ByName, Pin::ByName, Pin::No]
        );
    }

    #[test]
    fn a_pin_by_name_lapses_with_its_pattern_unless_the_patterns_are_unknown() {
        let (mut eviction, once_pinned) = (eviction(&[]), Meta { pin: Pin::ByName, ..meta("a") });
        assert_eq!(eviction.pin_for(&once_pinned, b""), Pin::No);
        eviction.keep_all_pins();
        assert_eq!(eviction.pin_for(&once_pinned, b""), Pin::ByName);
    }
}
