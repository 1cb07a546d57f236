//! Crash points: from the disks as they were at one write to a store that has been recovered and audited.

use std::collections::BTreeMap;

use super::audit::{Audit, recount};
use super::disk::{Machine, Platter};
use super::kernel::{Kernel, KernelCoverage};
use super::model::File;
use super::plan::Fault;
use super::work::User;
use crate::engine::{Engine, Task};
use crate::store::commit::Host;
use crate::store::device::BLOCK_BYTES;
use crate::store::ids::{Ino, Key, SegmentId};
use crate::store::layout::{DiskId, Spot};
use crate::store::log::Role;
use crate::store::superblock::{Roster, Seat, Superblock};
use crate::store::volume::Volume;

/// How many recoveries in a row may be interrupted by another crash.
const MAX_DEPTH: u32 = 2;
const MAX_REBUILD_STEPS: u32 = 100_000;

/// What the runs so far have done.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
pub(super) struct Coverage {
    pub crash_points: u64,
    pub in_recovery: u64,
    pub with_damage: u64,
    pub with_lost_page: u64,
    pub with_lost_disk: u64,
    pub intrusions: u64,
    pub evictions: u64,
    pub failed_objects: u64,
    pub copied_bytes: u64,
    pub written_bytes: u64,
    pub merges: u64,
    pub disk_errors: u64,
    pub kernel: KernelCoverage,
    /// The hash of the bytes that were written, if the plan keeps one.
    pub digest: u64,
}

fn finish_repairs(engine: &Engine) {
    let is_busy = || [Task::Sweep, Task::Merge, Task::Commit, Task::Reclaim].map(|task| engine.step(task));
    assert!((0..MAX_REBUILD_STEPS).any(|_| !is_busy().contains(&true)), "the rebuild does not end");
}

impl User {
    fn audit<'a>(&'a self, engine: &'a Engine, seed: u64) -> Audit<'a> {
        let (model, now_secs, rng) = (&self.model, self.clock.secs(), fastrand::Rng::with_seed(seed));
        Audit { engine, model, now_secs, reads_all: true, spare_losses: 0, losses: 0, rng }
    }

    /// Damages one block, and returns how many files that may cost.
    fn damage(&mut self, platters: &mut [Platter]) -> usize {
        let platter = &mut platters[self.rng.usize(..platters.len())];
        let blocks = platter.used_blocks();
        // The checkpoints and the journal lie at the ends.
        let blocks = match self.rng.u8(..4) {
            0 => &blocks[..blocks.len().min(16)],
            _ => &blocks,
        };
        let Some(&block) = self.rng.choice(blocks) else { return 0 };
        if self.rng.bool() {
            platter.flip_bit(block, &mut self.rng);
            1
        } else {
            platter.make_unreadable(block);
            usize::MAX
        }
    }

    /// The blocks of the segments that have this role now.
    fn blocks_of(&self, role: Role) -> Vec<(DiskId, usize)> {
        let layout = &self.plan.layout;
        let mut ids: Vec<_> = (0..layout.segment_count()).map(SegmentId).collect();
        self.engine.locked(|store| ids.retain(|&id| store.segments().get(id).role == role));
        let blocks = |spot: Spot| {
            (0..layout.segment_bytes() as usize / BLOCK_BYTES)
                .map(move |nth| (spot.disk, spot.offset as usize / BLOCK_BYTES + nth))
        };
        ids.into_iter().flat_map(|id| blocks(layout.segment_spot(id))).collect()
    }

    /// Damages both copies of a page of the catalog, and audits the store before and after it has been rebuilt.
    fn lose_page(&mut self, mut platters: Vec<Platter>, coverage: &mut Coverage) -> Option<()> {
        let blocks = self.blocks_of(Role::Catalog);
        let copies = |&(disk, block): &(DiskId, usize)| {
            let bytes = platters[disk].block(block);
            let same: Vec<_> = blocks.iter().filter(|(disk, block)| platters[*disk].block(*block) == bytes).collect();
            <[_; 2]>::try_from(same).ok()
        };
        let pair = (0..32).find_map(|_| self.rng.choice(&blocks).and_then(copies))?;
        pair.into_iter().for_each(|&(disk, block)| platters[disk].flip_bit(block, &mut self.rng));
        let engine = self.plan.mount(&Machine::new(platters, 0), &self.clock).expect("the store mounts without a page");
        let mut audit = Audit { reads_all: false, spare_losses: usize::MAX, ..self.audit(&engine, 0) };
        audit.spot_check();
        // A rebuild starts only once the page has been missed.
        engine.locked(|store| store.all_entries(Key { parent: Ino::ROOT, hash: 0 }, usize::MAX)).expect("a listing");
        finish_repairs(&engine);
        audit.run();
        audit.check_new_ino();
        coverage.crash_points += 1;
        coverage.with_lost_page += 1;
        Some(())
    }

    /// Puts a blank disk in the place of one of two. Any file may be lost, but no directory, and nothing may come back.
    fn lose_disk(&mut self, mut platters: Vec<Platter>, coverage: &mut Coverage) {
        let (lost, mut geometry) = (self.rng.usize(..2), self.plan.layout.geometry.clone());
        platters[lost] = Platter::blank(geometry.disk_bytes[lost]);
        let volume = Volume { replaced: vec![lost], ..Machine::new(platters, 0).volume(&self.plan.layout) };
        // The new disk gets a copy of the superblock, which has to be valid, so it must name a size that users may choose.
        geometry.disk_bytes.fill(32 << 20);
        let roster = Roster { replacements: 1, seats: vec![Seat::new(0, "store".as_ref()); 2] };
        volume.devices[1 - lost].write(0, &Superblock { disk: 1 - lost, geometry, roster }.encode()).expect("a write");
        let engine = self.plan.open(volume, &self.clock).expect("the store mounts without a disk");
        let mut audit = Audit { reads_all: false, spare_losses: usize::MAX, ..self.audit(&engine, 0) };
        audit.spot_check();
        finish_repairs(&engine);
        let found = audit.run();
        for (ino, file) in self.model.files.iter().filter(|(_, file)| file.is_directory) {
            assert!(found.contains_key(ino) || file.name.values().any(Option::is_none), "{ino:?} is lost with a disk");
        }
        audit.check_new_ino();
        coverage.crash_points += 1;
        coverage.with_lost_disk += 1;
    }

    /// Recovers and audits each copy of the disks that was taken since the last call.
    pub(super) fn crash_at_cuts(&mut self, coverage: &mut Coverage) {
        self.catch_up();
        let cuts = std::mem::take(&mut self.machine.rack.lock().cuts);
        cuts.into_iter().for_each(|cut| self.crash(cut, 0, coverage));
    }

    /// Recovers from a crash at this state of the disks, and from crashes during that recovery.
    pub(super) fn crash(&mut self, mut platters: Vec<Platter>, depth: u32, coverage: &mut Coverage) {
        // A killed daemon leaves its unsynced writes to be read, and then to be lost.
        let is_killed = self.rng.u8(..6) == 0 && !self.machine.rack.lock().has_failed_sync;
        if !is_killed {
            platters.iter_mut().for_each(|platter| platter.cut_power(&mut self.rng));
        }
        if !is_killed && self.plan.fault == Fault::None && self.rng.u8(..16) == 0 {
            self.lose_page(platters.clone(), coverage);
        }
        if !is_killed && self.plan.fault == Fault::None && platters.len() == 2 && self.rng.u8(..8) == 0 {
            self.lose_disk(platters.clone(), coverage);
        }
        let is_damaged = !is_killed && depth == 0 && self.rng.u8(..8) == 0;
        let spare_losses = if is_damaged { self.damage(&mut platters) } else { 0 };
        let machine = Machine::new(platters, self.rng.u64(..));
        let cuts_recovery = depth < MAX_DEPTH && !is_damaged && (is_killed || self.rng.u8(..16) == 0);
        machine.rack.lock().cut_odds = cuts_recovery.then_some(8);
        let engine = self.plan.mount(&machine, &self.clock).expect("the store mounts");
        let cuts = std::mem::take(&mut machine.rack.lock().cuts);
        if !is_damaged && !matches!(self.plan.fault, Fault::Damage | Fault::FailedWrites) {
            recount(&engine);
        }
        let (seed, reads_all) = (self.rng.u64(..), self.rng.u8(..16) == 0);
        let mut audit = Audit { reads_all, spare_losses, ..self.audit(&engine, seed) };
        audit.run();
        audit.check_new_ino();
        coverage.crash_points += 1;
        coverage.in_recovery += u64::from(depth > 0);
        coverage.with_damage += u64::from(is_damaged);
        cuts.into_iter().for_each(|cut| self.crash(cut, depth + 1, coverage));
    }

    /// Mounts these disks under a new kernel, and resets the model to the files that have survived.
    pub(super) fn restart(&mut self, platters: Vec<Platter>) {
        let machine = self.plan.machine(platters, self.rng.u64(..));
        let engine = self.plan.mount(&machine, &self.clock).expect("the store mounts");
        let survivors: BTreeMap<Ino, File> = self.audit(&engine, 0).run();
        engine.commit().expect("a commit works after a restart");
        // The crash may have undone the removal of an expired file, which the listing then only hides.
        let gone = self.model.files.iter().filter(|(ino, _)| !survivors.contains_key(ino)).map(|(_, file)| file);
        let timed = gone.filter(|file| file.lives().any(|known| known.expires_secs.is_some()));
        self.expired.extend(timed.flat_map(|file| file.name.values().flatten()).cloned());
        self.model.files = survivors;
        self.handles.clear();
        let coverage = self.kernel.lock().coverage;
        self.kernel = Kernel::mount(&engine, &self.plan, self.rng.fork(), coverage);
        (self.engine, self.machine) = (engine, machine);
    }
}
