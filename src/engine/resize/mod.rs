//! Filling a new store from an old one, which is only read.
//!
//! Unless all will clearly fit, a first pass adds up what the files of each rank would take. The second copies those
//! that have room, oldest first, so that they are evicted in the order that they would have been.

mod plan;
mod source;

use plan::{Cost, Plan, Rank};
use source::{Fate, Source};

use super::Engine;
use crate::error::{Error, Result};
use crate::store::succession::{directories_row, inherited_lists, parse_directory};
use crate::store::volume::Volume;
use crate::store::{EvictionState, Row, Stored};
use crate::units::format_size;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Pass {
    Survey,
    Copy,
}

/// Hears how much of a pass is done, and of how much. An error from it ends the work.
pub(crate) type Progress<'a> = &'a dyn Fn(Pass, u64, u64) -> Result<()>;

#[derive(Debug, Clone, Copy, serde::Serialize)]
pub(crate) struct Resized {
    pub size_bytes: u64,
    pub directories: u64,
    pub kept_objects: u64,
    pub kept_bytes: u64,
    /// These were left out for lack of room, or because they were expired, purged or damaged.
    pub dropped_objects: u64,
    pub dropped_bytes: u64,
}

pub(crate) fn resize(old: &Volume, new: &Volume, progress: Progress<'_>) -> Result<Resized> {
    let mut source = Source::open(old)?;
    let before = *source.store().totals();
    let fixed_bytes = source.fixed_bytes();
    if fixed_bytes > new.layout.log_capacity_bytes() / 16 * 15 {
        return Err(too_small(fixed_bytes));
    }
    let engine = Engine::for_import(new)?;
    let plan = Plan::make(&mut source, &new.layout, progress)?;
    let mut copier = Copier { engine: &engine, plan, pinned_files: 0, progress };
    let copied = copier.copy_rows(&mut source).and_then(|()| {
        source.each_file(&|done, all| progress(Pass::Copy, done, all), |source, file| copier.consider(source, file))
    });
    copied.map_err(|error| if error.errno() == libc::ENOSPC { too_small(fixed_bytes) } else { error })?;
    source.check_sound(copier.pinned_files)?;
    engine.close(super::Ending::Unmounted)?;
    let after = engine.maintain(|tree| *tree.store().totals());
    Ok(Resized {
        size_bytes: new.layout.geometry.total_bytes(),
        directories: after.directories,
        kept_objects: after.files,
        kept_bytes: after.file_bytes,
        dropped_objects: before.files.saturating_sub(after.files),
        dropped_bytes: before.file_bytes.saturating_sub(after.file_bytes),
    })
}

fn too_small(fixed_bytes: u64) -> Error {
    let cause = format!("the pinned files, directories and links take {}, and do not fit", format_size(fixed_bytes));
    Error::new(libc::ENOSPC, format!("{cause}; use a larger --size, or mount the store and remove some"))
}

struct Copier<'a> {
    engine: &'a Engine,
    plan: Plan,
    /// The pinned files that were found, whether or not they were still valid.
    pinned_files: u64,
    progress: Progress<'a>,
}

impl Copier<'_> {
    fn copy_rows(&self, source: &mut Source) -> Result<()> {
        let (list, files) = (directories_row(), source.store().totals().files);
        source.each_row(&list, |row, value| {
            let (ino, directory) = parse_directory(row, value)?;
            (self.progress)(Pass::Copy, 0, files)?;
            self.engine.import(0, |tree| {
                tree.store_mut().add_directory(ino, &directory);
                Ok(())
            })
        })?;
        let copy = |row: &Row, value: &[u8]| {
            self.engine.import(0, |tree| {
                tree.store_mut().inherit_row(row, value);
                Ok(())
            })
        };
        inherited_lists().try_for_each(|list| source.each_row(&list, copy))?;
        self.engine.maintain(|tree| tree.store_mut().inherit_totals(source.store().totals()));
        Ok(())
    }

    fn consider(&mut self, source: &mut Source, file: &Stored) -> Result<()> {
        let meta = &file.head.meta;
        if meta.is_pinned() {
            self.pinned_files += 1;
            self.engine.maintain(|tree| tree.store_mut().discount_pin(meta));
        }
        let layout = self.engine.layout();
        let is_kept = match source.classify(file)? {
            Fate::Gone => false,
            Fate::Wanted(Rank::Pinned) => self.copy_pinned(source, file).map(|()| true)?,
            Fate::Wanted(rank) => {
                Cost::of(file, layout).is_some_and(|cost| self.plan.admits(rank, cost))
                    && match self.copy(source, file) {
                        Err(error) if [libc::EIO, libc::EFBIG, libc::ENOSPC].contains(&error.errno()) => {
                            self.engine.check_import().map(|()| false)?
                        }
                        outcome => outcome.map(|()| true)?,
                    }
            }
        };
        if is_kept {
            return Ok(());
        }
        let is_disposable = source.store().directory(meta.parent)?.is_some_and(|parent| parent.is_disposable);
        self.engine.import(0, |tree| {
            tree.note_not_imported(meta, is_disposable);
            Ok(())
        })
    }

    fn copy_pinned(&self, source: &mut Source, file: &Stored) -> Result<()> {
        let fits = Cost::of(file, self.engine.layout()).is_some();
        let copied = if fits { self.copy(source, file) } else { Err(Error::plain(libc::EFBIG)) };
        copied.or_else(|error| {
            self.engine.check_import()?;
            let problem = match error.errno() {
                libc::EFBIG => "is too large for that size; use a larger --size, or mount the store and unpin it",
                libc::EIO => "is damaged; drop it with `hashcachefs check --repair`, then resize",
                _ => return Err(error),
            };
            Err(Error::new(error.errno(), format!("the pinned file {} {problem}", source.shown_path(file))))
        })
    }

    fn copy(&self, source: &mut Source, file: &Stored) -> Result<()> {
        let (engine, ino) = (self.engine, file.head.ino);
        let (head, EvictionState { queue, uses }) = source.describe(file);
        engine.import(0, |tree| tree.begin_import(head.clone(), queue))?;
        let step_bytes = engine.layout().max_write_bytes().min(engine.layout().chunk_bytes());
        let written = source.each_piece(file, step_bytes, |offset, data| {
            engine.import(data.len(), |tree| tree.import_piece(ino, offset, data))
        });
        let outcome = written.and_then(|()| engine.import(0, |tree| tree.end_import(ino)));
        if outcome.is_ok() {
            // Both stores have the same secret, so the file has the same key.
            (0..uses).for_each(|_| engine.maintain(|tree| tree.store_mut().note_use_of(file.key)));
        }
        engine.maintain(|tree| tree.forget(ino, 1));
        outcome
    }
}
