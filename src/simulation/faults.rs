//! Injecting faults, and working out which files each may cost. The loss of any other file fails the run.

use std::collections::BTreeSet;

use super::disk::{LostWrite, Machine, Platter};
use super::plan::{Fault, Sabotage};
use super::work::User;
use crate::store::commit::Host;
use crate::store::device::BLOCK_BYTES;
use crate::store::disks::Disks;
use crate::store::ids::{Address, Generation, Ino, SegmentId};
use crate::store::layout::{Layout, Spot};
use crate::store::log::Role;
use crate::store::log::walk::Walk;

/// The segment that `spot` lies in, and its offset there.
fn segment_at(layout: &Layout, spot: Spot) -> Option<(SegmentId, u32)> {
    let (disk, segment_bytes) = (&layout.disks[spot.disk], u64::from(layout.segment_bytes()));
    let offset = spot.offset.checked_sub(disk.log_offset)?;
    let id = disk.segments.clone().nth((offset / segment_bytes) as usize)?;
    Some((SegmentId(id), (offset % segment_bytes) as u32))
}

/// The owners of the records that start between `start` and `end`, in order.
fn owners(disks: &Disks, start: Address, end: u32) -> Vec<Ino> {
    let windows = Walk::new(disks, start, end, disks.layout.segment_bytes() as usize);
    windows.flat_map(|(records, _)| records).map(|record| record.owner()).collect()
}

impl User {
    pub(super) fn inject(&mut self) {
        let disk = self.rng.usize(..self.plan.layout.disks.len());
        match self.plan.fault {
            Fault::None => {}
            Fault::Damage => (0..8).for_each(|_| _ = self.damage_records(disk)),
            Fault::FailedWrites => self.machine.rack.lock().writes_to_fail = self.rng.u32(1..8),
            Fault::FailedSync => self.machine.rack.lock().fails_next_sync = self.rng.u8(..4) == 0,
            Fault::FullHost => self.machine.rack.lock().platters[disk].is_host_full = self.rng.u8(..4) > 0,
        }
        if let Some(&ino) = self.handles.first() {
            match self.plan.sabotage {
                Some(Sabotage::FalseFailure) => self.engine.maintain(|tree| tree.note_failed_writeback(ino)),
                Some(Sabotage::UntoldDamage) => self.model.files.values_mut().for_each(|file| file.is_fragile = false),
                Some(Sabotage::EarlyForget) => self.engine.maintain(|tree| tree.forget(ino, u64::MAX)),
                _ => {}
            }
        }
    }

    /// Damages a block of the table or of a segment with records.
    fn damage_records(&mut self, disk: usize) -> Option<()> {
        let block = self.rng.choice(self.machine.rack.lock().platters[disk].used_blocks())?;
        let (layout, spot) = (&self.plan.layout.disks[disk], Spot { disk, offset: (block * BLOCK_BYTES) as u64 });
        if (layout.table_offset..layout.log_offset).contains(&spot.offset) {
            // The model does not know which set a name belongs to, and a later file may go to the damaged one.
            self.model.has_damaged_table = true;
            self.model.make_fragile(self.model.files.keys().copied().collect());
        } else {
            let touched = self.owners_of_block(spot)?;
            self.model.make_fragile(touched);
        }
        self.model.has_lost_bytes = true;
        let platter = &mut self.machine.rack.lock().platters[disk];
        if self.rng.bool() {
            platter.flip_bit(block, &mut self.rng)
        } else {
            platter.make_unreadable(block)
        }
        Some(())
    }

    /// The files with a record in the block at `spot`. `None` unless that lies in a closed segment that has been written.
    fn owners_of_block(&self, spot: Spot) -> Option<BTreeSet<Ino>> {
        let (id, offset) = segment_at(&self.plan.layout, spot)?;
        let segment = self.engine.locked(|store| *store.segments().get(id));
        if segment.role != Role::Closed || segment.written_bytes < segment.usage.end {
            return None;
        }
        let (disks, end) = (self.engine.disks(), segment.usage.end);
        let from = |offset| owners(disks, Address { segment: id, generation: segment.usage.generation, offset }, end);
        let all = from(0);
        let (first, after) = (all.len() - from(offset).len(), all.len() - from(offset + BLOCK_BYTES as u32).len());
        // The record before those that start in the block may reach into it.
        Some(all[first.saturating_sub(1)..after].iter().copied().collect())
    }

    /// The files with a record in a write that was given up. A lost write outside the log must cost no file.
    pub(super) fn owners_of_write(&self, write: &LostWrite) -> BTreeSet<Ino> {
        let layout = &self.plan.layout;
        let Some((segment, offset)) = segment_at(layout, write.spot) else { return BTreeSet::new() };
        let blanks = layout.geometry.disk_bytes.iter().map(|&bytes| Platter::blank(bytes)).collect();
        let disks = Disks::new(&Machine::new(blanks, 0).volume(layout));
        disks.write(write.spot, &write.bytes).expect("a sound disk takes a write");
        // Records can be read only with the generation of their segment, which may have been reused since.
        let (present, next) = self
            .engine
            .locked(|store| (store.segments().get(segment).usage.generation, store.segments().next_generation));
        let recent = (0..next.0).rev().take(2 * layout.segment_count() as usize).map(Generation);
        let end = offset + write.bytes.len() as u32;
        let mut found = [present]
            .into_iter()
            .chain(recent)
            .map(|generation| owners(&disks, Address { segment, generation, offset }, end));
        found.find(|owners| !owners.is_empty()).into_iter().flatten().collect()
    }
}
