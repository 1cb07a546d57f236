//! Random operations, done to the engine and to the model alike.

use std::sync::{Arc, LazyLock};

use fastrand::Rng;
use parking_lot::Mutex;

use super::disk::Machine;
use super::kernel::Kernel;
use super::model::{Attributes, File, IDS, Model, Name, PATH_ID, PINNED_NAME};
use super::plan::{CALLER, KernelKind, NEW_FILE, Plan, TestClock};
use crate::engine::Engine;
use crate::error::Result;
use crate::store::ids::Ino;
use crate::time::Clock;
use crate::tree::{Allocation, Replace, SetAttr, SetMode, Stat, Tree};

const MAX_HANDLES: usize = 6;
const MAX_DIRECTORIES: usize = 4;
const MAX_PINNED: usize = 5;
const MAX_WRITE_BYTES: usize = 128 << 10;

static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut noise = vec![0; 2 << 20];
    Rng::with_seed(0).fill(&mut noise);
    noise
});

/// The program that uses the store, with everything that it runs on and the model of what it should see.
pub(super) struct User {
    pub plan: Plan,
    pub engine: Arc<Engine>,
    pub kernel: Arc<Mutex<Kernel>>,
    pub machine: Arc<Machine>,
    pub clock: Arc<TestClock>,
    pub model: Model,
    pub rng: Rng,
    pub handles: Vec<Ino>,
    /// The names of files that have expired since the clock last jumped.
    pub expired: Vec<Name>,
    /// Whether the user acts in the middle of background work. That work is further up the stack, so it cannot be awaited.
    pub is_intruding: bool,
}

impl User {
    /// Runs an operation, and returns `None` if it fails. The error must be one of `expected`, or be due to a fault.
    pub(super) fn call<T>(&mut self, expected: &[i32], operation: impl FnMut(&mut Tree) -> Result<T>) -> Option<T> {
        let outcome = self.perform(operation);
        self.excuse(outcome, expected)
    }

    /// Like `call`, for a request that changes names. The kernel locks `directories` until it has applied the `reply`.
    fn call_locked<T>(
        &mut self,
        directories: &[Ino],
        expected: &[i32],
        operation: impl FnMut(&mut Tree) -> Result<T>,
        reply: impl FnOnce(&mut Kernel, &T),
    ) -> Option<T> {
        self.kernel.lock().lock_directories(directories);
        let outcome = self.call(expected, operation);
        let kernel = &mut *self.kernel.lock();
        outcome.as_ref().inspect(|value| reply(kernel, value));
        kernel.unlock_directories(&self.engine);
        outcome
    }

    /// Makes a file or a directory, and opens it.
    fn make(&mut self, name: &Name, operation: impl FnMut(&mut Tree) -> Result<Stat>) -> Option<Ino> {
        let now = self.clock.now();
        Some(self.call_locked(&[name.0], &[], operation, |kernel, stat| kernel.open_entry(name, stat, now))?.ino)
    }

    pub(super) fn settle_kernel(&mut self) {
        self.kernel.lock().settle(&self.engine);
        self.catch_up();
    }

    fn perform<T>(&mut self, operation: impl FnMut(&mut Tree) -> Result<T>) -> Result<T> {
        self.model.now += 1;
        if self.is_intruding {
            self.engine.read(operation)
        } else {
            let mut op = crate::tree::Op::default();
            let value = self.engine.run_with_room(&mut op, operation)?;
            let awaited = self.engine.await_reply(&op);
            self.excuse(awaited, &[]);
            Ok(value)
        }
    }

    pub(super) fn excuse<T>(&self, outcome: Result<T>, expected: &[i32]) -> Option<T> {
        let error = match outcome {
            Ok(value) => return Some(value),
            Err(error) => error,
        };
        let has_met_fault = self.model.has_lost_bytes || self.machine.rack.lock().has_refused;
        let is_fault = has_met_fault && [libc::EIO, libc::ENOSPC].contains(&error.errno());
        assert!(is_fault || error.must_wait() || expected.contains(&error.errno()), "an operation failed: {error}");
        None
    }

    /// Tells the model what the engine and the disks have done of their own accord.
    pub(super) fn catch_up(&mut self) {
        let lost_writes = std::mem::take(&mut self.machine.rack.lock().lost_writes);
        for write in lost_writes {
            self.model.has_lost_bytes = true;
            self.model.make_fragile(self.owners_of_write(&write));
        }
        for ino in std::mem::take(&mut self.kernel.lock().released) {
            let now = self.model.next_moment();
            if let Some(file) = self.model.files.get_mut(&ino) {
                file.is_held = false;
                file.complete_version(now);
            }
        }
        let losses = self.engine.maintain(Tree::take_losses);
        let has_refused = self.machine.rack.lock().has_refused;
        self.model.note_losses(losses, self.clock.secs(), has_refused);
    }

    pub(super) fn directory(&mut self) -> Ino {
        let below: Vec<_> = self.model.named().filter(|(.., file)| file.is_directory).map(|(ino, ..)| ino).collect();
        self.rng.choice(below).filter(|_| self.rng.bool()).unwrap_or(Ino::ROOT)
    }

    pub(super) fn new_name(&mut self) -> Name {
        let name = match self.rng.u32(..self.plan.names) {
            1 => PINNED_NAME.to_owned(),
            number if number % 3 == 2 => format!("{number:x>200}"),
            number => format!("f{number}"),
        };
        (self.directory(), name)
    }

    pub(super) fn old_name(&mut self, is_directory: bool) -> Option<Name> {
        let named = self.model.named().filter(|(.., file)| file.is_directory == is_directory);
        self.rng.choice(named.map(|(_, name, _)| name).collect::<Vec<_>>()).cloned()
    }

    /// Opens a name as the kernel does, which asks the engine only if it has no valid dentry.
    fn walk(&mut self, name: &Name) -> Option<Ino> {
        let now = self.clock.now();
        self.catch_up();
        // A name that the engine has dropped of its own accord may stay until the notification of that has arrived.
        if self.kernel.lock().cached(name, now).is_some_and(|ino| Some(ino) != self.model.at(name)) {
            self.settle_kernel();
        }
        let cached = self.kernel.lock().cached(name, now);
        if let Some(ino) = cached {
            self.kernel.lock().open_cached(ino);
            return cached;
        }
        match self.engine.read(|tree| tree.lookup(name.0, name.1.as_bytes())) {
            Err(error) if error.errno() == libc::ENOENT => {
                self.kernel.lock().drop_name(name);
                None
            }
            found => {
                let stat = found.expect("a lookup works");
                self.kernel.lock().open_entry(name, &stat, now);
                Some(stat.ino)
            }
        }
    }

    /// Opens the file or directory with this name, and checks that the model has the same one there.
    pub(super) fn look_up(&mut self, name: &Name) -> Option<Ino> {
        let found = self.walk(name);
        self.catch_up();
        let now = self.model.next_moment();
        match self.model.at(name) {
            Some(ino) if found.is_none() && self.model.file(ino).is_fragile => self.model.file(ino).drop_name(now),
            expected => assert_eq!(found, expected, "a lookup of {name:?} is wrong"),
        }
        found.inspect(|&ino| self.model.file(ino).open())
    }

    pub(super) fn close(&mut self, ino: Ino) {
        self.model.now += 1;
        self.kernel.lock().close(&self.engine, ino);
        let (now, file) = (self.model.now, self.model.file(ino));
        file.handles -= 1;
        file.closed_at = (file.handles == 0).then_some(now);
        self.catch_up();
    }

    pub(super) fn exists(&mut self, name: &Name) -> Option<Ino> {
        self.look_up(name).inspect(|&ino| self.close(ino))
    }

    fn open(&mut self) -> Option<Ino> {
        let name = self.new_name();
        self.look_up(&name).or_else(|| {
            let ino = self.make(&name, |tree| tree.create(name.0, name.1.as_bytes(), NEW_FILE, CALLER))?;
            let mut file = File::new(self.model.now, name, None, Attributes::default());
            file.open();
            file.note_contents(self.model.now);
            self.model.add(ino, file);
            Some(ino)
        })
    }

    fn edit(&mut self, ino: Ino, change: impl FnOnce(&mut Vec<u8>)) {
        let (now, file) = (self.model.now, self.model.file(ino));
        change(Arc::make_mut(&mut file.body));
        (file.is_rewritten, file.has_failed_write) = (true, false);
        file.note_contents(now);
    }

    pub(super) fn noise(&mut self, len_bytes: usize) -> &'static [u8] {
        &NOISE[self.rng.usize(..NOISE.len() - len_bytes)..][..len_bytes]
    }

    fn write(&mut self, ino: Ino, offset: usize, len_bytes: usize) -> Option<()> {
        let data = self.noise(len_bytes);
        let write = |tree: &mut Tree| match tree.append(ino, offset as u64, data, || ())? {
            true => Ok(()),
            false => tree.write(ino, offset as u64, data),
        };
        let outcome = self.perform(write);
        // The FUSE adapter tells the tree of each failed write. A write that only has to wait for room is no failure.
        if let Some(error) = outcome.as_ref().err().filter(|error| !error.must_wait()) {
            self.engine.maintain(|tree| tree.note_failed_write(ino, error));
            self.model.file(ino).has_failed_write = true;
        }
        self.excuse(outcome, &[])?;
        self.edit(ino, |body| {
            body.resize(body.len().max(offset + len_bytes), 0);
            body[offset..][..len_bytes].copy_from_slice(data);
        });
        Some(())
    }

    fn truncate(&mut self, ino: Ino, size_bytes: usize) -> Option<()> {
        self.call(&[], |tree| tree.change(ino, SetAttr { size_bytes: Some(size_bytes as u64), ..SetAttr::default() }))?;
        self.edit(ino, |body| body.resize(size_bytes, 0));
        Some(())
    }

    fn punch(&mut self, ino: Ino, start: usize, end: usize) -> Option<()> {
        let how = Allocation { zeroes: true, extends: false };
        self.call(&[], |tree| tree.allocate(ino, start as u64..end as u64, how))?;
        self.edit(ino, |body| body.iter_mut().take(end).skip(start).for_each(|byte| *byte = 0));
        Some(())
    }

    fn fill(&mut self, ino: Ino) -> Option<()> {
        self.truncate(ino, 0)?;
        let is_large = self.rng.u32(..100) < self.plan.large_percent && !self.model.file(ino).is_pinned();
        let most_bytes = if is_large { self.plan.large_bytes } else { 64 << self.rng.u8(..11) };
        let size_bytes = self.rng.usize(1..most_bytes);
        let mut offsets = (0..size_bytes).step_by(MAX_WRITE_BYTES);
        offsets.try_for_each(|offset| self.write(ino, offset, MAX_WRITE_BYTES.min(size_bytes - offset)))
    }

    fn read(&mut self, ino: Ino) -> Option<()> {
        let outcome = self.engine.read(|tree| tree.read(ino, 0, usize::MAX));
        self.catch_up();
        let file = self.model.file(ino);
        assert!(outcome.is_ok() || file.is_fragile, "{ino:?} is open and cannot be read");
        assert!(outcome.ok()? == *file.body, "{ino:?} has wrong bytes");
        Some(())
    }

    fn may_pin(&mut self, ino: Ino) -> bool {
        let pinned = self.model.files.values().filter(|file| file.is_pinned()).count();
        pinned < MAX_PINNED && self.model.file(ino).body.len() < 200 << 10
    }

    fn set_attribute(&mut self, ino: Ino) -> Option<()> {
        let mut new = self.model.file(ino).attributes.last().clone();
        let (name, value) = match self.rng.u8(..7) {
            0 | 1 => {
                new.is_pinned = !new.is_pinned && self.may_pin(ino);
                ("user.cache.pin", u8::from(new.is_pinned).to_string())
            }
            2 => {
                let ttl_secs = [1000, 7, 3, 2, 0][self.rng.usize(..5 - usize::from(self.is_intruding))];
                new.expires_secs = Some(self.clock.secs() + ttl_secs);
                ("user.cache.expires", new.expires_secs?.to_string())
            }
            3 => ("user.cache.depends", IDS[*new.depends.insert(self.rng.usize(..IDS.len()))].to_owned()),
            4 => ("user.note", new.note.insert(self.model.now.to_string().repeat(1 << self.rng.u8(..11))).clone()),
            5 => ("user.cache.group", self.rng.u8(..3).to_string()),
            _ => ("user.cache.priority", self.rng.choice(["low", "normal", "high"])?.to_owned()),
        };
        let value = Some(value.as_bytes());
        self.call(&[], |tree| tree.set_attribute(ino, name.as_bytes(), value, SetMode::Any, CALLER))?;
        let (now, file) = (self.model.now, self.model.file(ino));
        file.is_exposed |= new.depends == Some(PATH_ID);
        if file.is_rewritten {
            file.former.allow(now, Some(file.attributes.last().clone()));
        }
        file.attributes.push(now, new);
        file.note_contents(now);
        // Pruning spares a name that is in use, and the reply does not wait for the notification that drops it.
        if file.has_expired(self.clock.secs()) && self.plan.kernel == KernelKind::Prunes {
            self.settle_kernel();
        }
        Some(())
    }

    fn use_file(&mut self, ino: Ino) -> Option<()> {
        let offset = self.rng.usize(..self.model.file(ino).body.len() + 100);
        let most_bytes = 8 << self.rng.u8(..12);
        let len_bytes = self.rng.usize(1..most_bytes);
        match self.rng.u8(..11) {
            0..3 => self.write(ino, offset, len_bytes),
            3 => self.truncate(ino, offset),
            4 => self.punch(ino, offset, offset + len_bytes),
            5 | 6 => self.read(ino),
            7 => self.call(&[], |tree| tree.attribute(ino, b"user.cache.location")).map(drop),
            _ => self.set_attribute(ino),
        }
    }

    fn rename(&mut self, from: Name, to: Name) -> Option<()> {
        let (source, target) = (self.exists(&from)?, self.exists(&to));
        let is_directory = self.model.file(source).is_directory;
        let is_too_large = |user: &mut Self, ino, name: &Name| name.1 == PINNED_NAME && !user.may_pin(ino);
        if target == Some(source) || is_directory && target.is_some() || is_too_large(self, source, &to) {
            return None;
        }
        let swaps = target.is_some_and(|target| self.rng.u8(..4) == 0 && !is_too_large(self, target, &from));
        let how = if swaps { Replace::Exchange } else { Replace::Yes };
        let expected = [if is_directory { libc::EINVAL } else { libc::ENOENT }];
        let rename = |tree: &mut Tree| tree.rename((from.0, from.1.as_bytes()), (to.0, to.1.as_bytes()), how);
        self.call_locked(&[from.0, to.0], &expected, rename, |kernel, ()| kernel.rename(&from, &to, swaps))?;
        let now = self.model.now;
        for (ino, name) in target.map(|target| (target, swaps.then_some(from))).into_iter().chain([(source, Some(to))])
        {
            let file = self.model.file(ino);
            if name.is_some() {
                file.complete_version(now);
            }
            file.name.push(now, name);
        }
        Some(())
    }

    fn unlink(&mut self) -> Option<()> {
        let name = self.old_name(false)?;
        let ino = self.exists(&name)?;
        let unlink = |tree: &mut Tree| tree.unlink(name.0, name.1.as_bytes());
        self.call_locked(&[name.0], &[libc::ENOENT], unlink, |kernel, ()| kernel.drop_name(&name))?;
        let now = self.model.now;
        self.model.file(ino).name.push(now, None);
        Some(())
    }

    fn remove_directory(&mut self, name: &Name) -> Option<()> {
        let ino = self.exists(name)?;
        let children = self.model.named().filter(|(_, name, _)| name.0 == ino).map(|(_, name, _)| name.clone());
        let children: Vec<_> = children.collect();
        let expected = if children.is_empty() { &[][..] } else { &[libc::ENOTEMPTY] };
        let remove = |tree: &mut Tree| tree.remove_directory(name.0, name.1.as_bytes());
        self.call_locked(&[name.0, ino], expected, remove, |kernel, ()| kernel.drop_name(name))?;
        let now = self.model.now;
        self.model.file(ino).name.push(now, None);
        children.iter().for_each(|child| assert_eq!(self.exists(child), None, "a removed directory had a child"));
        Some(())
    }

    fn change_directories(&mut self) -> Option<()> {
        let name = (self.directory(), format!("d{}", self.rng.u8(..3)));
        if self.model.at(&name).is_some() {
            return self.remove_directory(&name);
        }
        if self.model.named().filter(|(.., file)| file.is_directory).count() >= MAX_DIRECTORIES {
            let old = self.old_name(true)?;
            return if self.rng.bool() { self.rename(old, name) } else { self.remove_directory(&old) };
        }
        let ino = self.make(&name, |tree| tree.make_directory(name.0, name.1.as_bytes(), 0o755, CALLER))?;
        let mut directory = File::new(self.model.now, name, Some(Arc::default()), Attributes::default());
        directory.is_directory = true;
        directory.open();
        self.model.add(ino, directory);
        self.close(ino);
        Some(())
    }

    fn operate(&mut self) -> Option<()> {
        match self.rng.u8(..24) {
            0..9 => {
                let ino = self.open()?;
                _ = if self.rng.u8(..4) > 0 { self.fill(ino) } else { self.use_file(ino) };
                let stays_open = self.handles.len() < MAX_HANDLES && self.rng.u8(..3) == 0;
                if stays_open { self.handles.push(ino) } else { self.close(ino) }
            }
            9..15 => self.rng.choice(&self.handles).copied().and_then(|ino| self.use_file(ino))?,
            15 => {
                let nth = self.rng.choice(0..self.handles.len())?;
                let ino = self.handles.swap_remove(nth);
                self.close(ino);
            }
            16 | 17 => {
                let (from, to) = (self.old_name(false)?, self.new_name());
                self.rename(from, to)?;
            }
            18 => self.unlink()?,
            19 | 20 => self.put_object()?,
            21 | 22 => self.get_object()?,
            _ => self.change_directories()?,
        }
        Some(())
    }

    /// Gives the kernel a turn, and then runs one random file operation.
    pub(super) fn act(&mut self) {
        self.kernel.lock().take_turn(&self.engine);
        if self.rng.u8(..4) == 0 {
            self.engine.maintain(Tree::unload_all);
        }
        self.catch_up();
        self.operate();
        self.catch_up();
    }
}
