//! The devices of a store, shared by all threads, with counts of their I/O.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed, Ordering::SeqCst};

use super::checksum::{ChecksumSalt, Secret};
use super::device::{BLOCK_BYTES, Buffer, Bytes, Device};
use super::ids::Address;
use super::layout::{Layout, Spot};
use super::volume::Volume;
use crate::error::{Error, Result};

const WRITE_TRIES: usize = 3;
/// A dying disk can take seconds over each failure, so a longer stretch of bad blocks is crossed in growing strides.
const PATIENT_BLOCKS: usize = 8;

#[derive(Default)]
pub(crate) struct Traffic {
    pub reads: AtomicU64,
    pub read_bytes: AtomicU64,
    pub writes: AtomicU64,
    pub written_bytes: AtomicU64,
    pub syncs: AtomicU64,
    pub errors: AtomicU64,
}

pub(crate) struct Disks {
    pub layout: Layout,
    pub devices: Vec<Arc<dyn Device>>,
    pub traffic: Traffic,
    unsynced: Vec<AtomicBool>,
    /// A failed sync may have dropped writes that a later one would not report.
    sync_failed: AtomicBool,
}

impl Disks {
    pub(crate) fn new(volume: &Volume) -> Arc<Self> {
        Arc::new(Self {
            layout: volume.layout.clone(),
            devices: volume.devices.clone(),
            traffic: Traffic::default(),
            // What a killed process wrote may not be durable yet.
            unsynced: volume.devices.iter().map(|_| AtomicBool::new(true)).collect(),
            sync_failed: AtomicBool::new(false),
        })
    }

    pub(crate) fn secret(&self) -> &Secret {
        &self.layout.geometry.secret
    }

    pub(crate) fn spot(&self, address: Address) -> Spot {
        self.layout.segment_spot(address.segment).plus(address.offset.into())
    }

    pub(crate) fn salt(&self, address: Address) -> ChecksumSalt {
        self.secret().salt(address.generation.0, u64::from(address.segment.0) << 32 | u64::from(address.offset))
    }

    pub(crate) fn count_read(&self, len_bytes: usize) {
        self.traffic.reads.fetch_add(1, Relaxed);
        self.traffic.read_bytes.fetch_add(len_bytes as u64, Relaxed);
    }

    fn read_into(&self, spot: Spot, buffer: &mut [u8]) -> Result<()> {
        self.count_read(buffer.len());
        self.devices[spot.disk].read(spot.offset, buffer).map_err(|error| self.failure("read", spot, &error))
    }

    /// `None` unless the device is RAM.
    pub(crate) fn lend(&self, spot: Spot, len_bytes: usize) -> Option<Bytes> {
        self.devices[spot.disk].lend(spot.offset, len_bytes)
    }

    /// Blocks that cannot be read come back as bytes that fail every checksum, so that they cost only their own records.
    pub(crate) fn read(&self, spot: Spot, len_bytes: usize) -> Buffer {
        self.salvage(spot, len_bytes).0
    }

    /// The same, with the numbers of those blocks, in order.
    pub(crate) fn salvage(&self, spot: Spot, len_bytes: usize) -> (Buffer, Vec<usize>) {
        let mut buffer = Buffer::zeroed(len_bytes);
        let unread = self.salvage_into(spot, &mut buffer);
        (buffer, unread)
    }

    /// Overwrites all of `buffer`.
    pub(super) fn salvage_into(&self, spot: Spot, buffer: &mut [u8]) -> Vec<usize> {
        let mut unread = Vec::new();
        if let Err(error) = self.read_into(spot, buffer) {
            log::error!("{error}");
            let (mut bad_in_a_row, mut next_try) = (0, 0);
            for (nth, block) in buffer.chunks_mut(BLOCK_BYTES).enumerate() {
                if nth >= next_try {
                    if self.read_into(spot.plus((nth * BLOCK_BYTES) as u64), block).is_ok() {
                        bad_in_a_row = 0;
                        continue;
                    }
                    next_try = nth + if bad_in_a_row < PATIENT_BLOCKS { 1 } else { bad_in_a_row / 2 };
                }
                bad_in_a_row += 1;
                block.fill(0xff);
                unread.push(nth);
            }
        }
        unread
    }

    pub(crate) fn write(&self, spot: Spot, bytes: &[u8]) -> Result<()> {
        let try_once = || {
            self.traffic.writes.fetch_add(1, Relaxed);
            self.traffic.written_bytes.fetch_add(bytes.len() as u64, Relaxed);
            self.devices[spot.disk].write(spot.offset, bytes).map_err(|error| self.failure("write", spot, &error))
        };
        let outcome = (1..WRITE_TRIES).fold(try_once(), |outcome, _| outcome.or_else(|_| try_once()));
        self.unsynced[spot.disk].store(true, SeqCst);
        outcome
    }

    /// Makes every finished write durable. Only one thread at a time may call it.
    pub(crate) fn sync(&self) -> Result<()> {
        for (disk, device) in self.devices.iter().enumerate() {
            if self.unsynced[disk].swap(false, SeqCst) {
                self.traffic.syncs.fetch_add(1, Relaxed);
                if let Err(error) = device.sync() {
                    log::error!("{}", self.failure("sync", Spot { disk, offset: 0 }, &error));
                    self.sync_failed.store(true, SeqCst);
                }
            }
        }
        if self.sync_failed.load(SeqCst) {
            return Err(Error::damaged("the disk failed to make writes durable; check it, then mount the store again"));
        }
        Ok(())
    }

    fn failure(&self, action: &str, spot: Spot, error: &std::io::Error) -> Error {
        self.traffic.errors.fetch_add(1, Relaxed);
        Error::io(format!("cannot {action} store file {} at {}", spot.disk + 1, spot.offset), error)
    }
}
