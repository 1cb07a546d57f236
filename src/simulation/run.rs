//! One run: a user's work, background steps, faults and restarts in an order that the seed gives.

use std::hash::Hasher;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use fastrand::Rng;
use parking_lot::Mutex;

use super::audit::recount;
use super::crash::Coverage;
use super::disk::Platter;
use super::kernel::Kernel;
use super::model::{IDS, Model, Moment, PATH_ID};
use super::plan::{Fault, Plan, Sabotage, TestClock};
use super::work::User;
use crate::control::RemovedCount;
use crate::control::command::Command;
use crate::engine::{Ending, Engine, Task};
use crate::store::checksum::TRUSTS_PIECES;
use crate::store::directories::Directory;
use crate::store::ids::Ino;
use crate::store::meta::{Meta, Weight};
use crate::time::Clock;

const TICK_MILLIS: i64 = 500;
/// A change must be durable once this many ticks have passed.
const TICKS_TO_DURABLE: usize = 10;

/// Each kind of step returns the moment up to which it has made changes durable, if it promises that.
struct Run<'a> {
    user: Arc<Mutex<User>>,
    rng: Rng,
    coverage: &'a mut Coverage,
    intrusions: Arc<AtomicU64>,
    ticks: Vec<Moment>,
}

pub(super) fn run(plan: Plan, coverage: &mut Coverage) {
    let (mut rng, clock, steps) = (Rng::with_seed(!plan.seed), TestClock::new(), plan.steps);
    TRUSTS_PIECES.set(plan.sabotage == Some(Sabotage::Checksum));
    let platters = plan.layout.geometry.disk_bytes.iter().map(|&bytes| Platter::blank(bytes)).collect();
    let machine = plan.machine(platters, rng.u64(..));
    // Neither the real time nor the real user may decide what is written.
    let root = Directory::new(Meta::new(Ino::ROOT, b"", libc::S_IFDIR | 0o755, (0, 0), clock.now()));
    Engine::format_with_root(&machine.volume(&plan.layout), &root).expect("a store is made");
    let engine = plan.mount(&machine, &clock).expect("a new store mounts");
    let kernel = Kernel::mount(&engine, &plan, rng.fork(), coverage.kernel);
    let (model, handles) = (Model::default(), Vec::new());
    let user = User {
        plan,
        engine,
        kernel,
        machine,
        clock,
        model,
        rng: rng.fork(),
        handles,
        expired: Vec::new(),
        is_intruding: false,
    };
    let mut run =
        Run { user: Arc::new(Mutex::new(user)), rng, coverage, intrusions: Arc::default(), ticks: Vec::new() };
    run.wire();
    (0..steps).for_each(|_| run.step());
    run.restart();
    run.coverage.kernel = run.user.lock().kernel.lock().coverage;
    run.coverage.intrusions += run.intrusions.load(Relaxed);
}

impl Run<'_> {
    /// Arms the disks for this run. Whenever the engine does I/O without its lock, the user may *intrude*: it runs an
    /// operation there and then, as another thread would.
    fn wire(&self) {
        let (shared, intrusions) = (Arc::downgrade(&self.user), Arc::clone(&self.intrusions));
        let intrude = move || {
            let Some(shared) = shared.upgrade() else { return };
            let Some(mut user) = shared.try_lock().filter(|user| !user.engine.is_locked() && !user.kernel.is_locked())
            else {
                return;
            };
            if user.rng.u8(..5) == 0 {
                intrusions.fetch_add(1, Relaxed);
                user.is_intruding = true;
                user.act();
                user.is_intruding = false;
            }
        };
        let user = self.user.lock();
        _ = user.machine.intruder.set(Box::new(intrude));
        let (mut rack, layout) = (user.machine.rack.lock(), &user.plan.layout);
        rack.cut_odds = Some(user.plan.cut_odds);
        let (log, journal) = (layout.disks[0].log_offset, layout.journal_spots()[1].offset);
        rack.ignores_syncs_of = match user.plan.sabotage {
            Some(Sabotage::RecordSync) => log..layout.disks[0].checkpoint_offsets[1],
            Some(Sabotage::JournalSync) => journal..journal + layout.journal_bytes,
            _ => 0..0,
        };
    }

    fn engine(&self) -> Arc<Engine> {
        Arc::clone(&self.user.lock().engine)
    }

    fn step(&mut self) {
        let durable = match self.rng.u16(..1000) {
            0..600 => {
                self.user.lock().act();
                None
            }
            600..800 => self.task(),
            800..880 => self.tick(),
            880..935 => self.fsync(),
            935..950 => self.commit(),
            950..975 => self.command(),
            975..979 => self.jump(),
            979..996 => {
                self.user.lock().inject();
                None
            }
            _ => return self.restart(),
        };
        self.conclude(durable);
        if self.user.lock().machine.rack.lock().has_failed_sync && self.rng.u8(..20) == 0 {
            self.restart();
        }
    }

    /// Audits the crash points of a step, and only then holds the engine to what the step has promised.
    fn conclude(&mut self, durable: Option<Moment>) {
        let user = &mut *self.user.lock();
        user.crash_at_cuts(self.coverage);
        durable.inspect(|&through| user.model.make_durable(through));
        let (now, now_secs, can_commit) = (user.model.next_moment(), user.clock.secs(), user.can_commit());
        user.kernel.lock().check_references(&user.engine);
        for (&ino, file) in user.model.files.iter_mut().filter(|(_, file)| file.has_expired(now_secs)) {
            let is_cached = user.kernel.lock().has_valid_dentry(ino, user.clock.now());
            assert!(!is_cached, "the kernel still has the name of the expired {ino:?}");
            user.expired.extend(file.name.last().clone());
            file.drop_name(now);
            if can_commit {
                file.name.make_durable(now);
            }
        }
        if durable.is_some() && self.rng.u32(..user.plan.cut_odds) == 0 {
            let platters = user.machine.rack.lock().platters.clone();
            user.crash(platters, 0, self.coverage);
        }
    }

    fn task(&mut self) -> Option<Moment> {
        let engine = self.engine();
        let task = self.rng.choice(Task::all(engine.layout().disks.len()).skip(1).collect::<Vec<_>>())?;
        self.coverage.merges += u64::from(engine.step(task) && task == Task::Merge);
        None
    }

    fn tick(&mut self) -> Option<Moment> {
        let engine = self.engine();
        // The promise of durability counts on a kernel that is less than a tick late.
        self.user.lock().settle_kernel();
        self.ticks.push(self.user.lock().model.now);
        engine.step(Task::Tick);
        engine.step(Task::Commit);
        self.conclude(None);
        let mut user = self.user.lock();
        user.clock.shift(TICK_MILLIS);
        let durable = self.ticks.iter().rev().nth(TICKS_TO_DURABLE - 1).copied().filter(|_| user.can_commit());
        durable.inspect(|&through| user.model.complete_closed_files(through))
    }

    fn commit(&mut self) -> Option<Moment> {
        let (engine, start) = (self.engine(), self.user.lock().model.now);
        let is_sync = self.rng.bool();
        let outcome = if is_sync { engine.sync() } else { engine.commit() };
        let mut user = self.user.lock();
        user.excuse(outcome, &[])?;
        if is_sync {
            user.catch_up();
            user.model.complete_closed_files(start);
        }
        Some(start)
    }

    fn fsync(&mut self) -> Option<Moment> {
        let user = &mut *self.user.lock();
        let ino = *self.rng.choice(&user.handles)?;
        user.model.now += 1;
        let (now, outcome) = (user.model.now, user.engine.fsync(ino));
        user.catch_up();
        let is_done = user.excuse(outcome, &[]).is_some();
        let file = user.model.files.get_mut(&ino)?;
        if !is_done {
            file.versions.allow(now, Some(Arc::clone(&file.body)));
            return None;
        }
        file.complete_version(now);
        file.has_failed_write = false;
        user.crash_at_cuts(self.coverage);
        // Once `fsync` has succeeded, an earlier failed write no longer excuses the loss of the file.
        user.model.file(ino).is_fragile &= user.plan.fault == Fault::Damage;
        Some(now)
    }

    fn command(&mut self) -> Option<Moment> {
        let user = &mut *self.user.lock();
        let (command, hit) = user.choose_command()?;
        user.model.now += 1;
        let (now, outcome) = (user.model.now, user.engine.execute(&[command], &RemovedCount::default()));
        let is_done = user.excuse(outcome, &[]).is_some();
        for ino in hit {
            let is_cached = user.kernel.lock().has_valid_dentry(ino, user.clock.now());
            assert!(!is_done || !is_cached, "the kernel still has the name of the purged {ino:?}");
            let file = user.model.file(ino);
            if is_done { file.drop_name(now) } else { file.is_exposed = true }
        }
        is_done.then_some(now)
    }

    /// Makes the clock jump. Setting it back would revive an expired file that the engine has not yet removed, so those
    /// are looked up and committed first.
    fn jump(&mut self) -> Option<Moment> {
        let user = &mut *self.user.lock();
        user.settle_kernel();
        user.expired.clone().iter().for_each(|name| _ = user.exists(name));
        user.engine.commit().ok()?;
        user.expired.clear();
        user.crash_at_cuts(self.coverage);
        user.settle_kernel();
        user.kernel.lock().end_lifetimes();
        user.clock.shift(self.rng.choice([-86_400_000, -4000, 4000, 86_400_000])?);
        Some(user.model.now)
    }

    /// Ends the engine by a power cut, a kill or an unmount, and goes on with a new one.
    fn restart(&mut self) {
        let (shared, ending) = (Arc::clone(&self.user), self.rng.u8(..3));
        let mut user = shared.lock();
        if ending == 0 {
            let (now, outcome) = (user.model.now, user.engine.close(Ending::Unmounted));
            user.model.files.values_mut().for_each(|file| file.complete_version(now));
            let durable = user.excuse(outcome, &[]).map(|()| now);
            parking_lot::MutexGuard::unlocked(&mut user, || self.conclude(durable));
        }
        if !matches!(user.plan.fault, Fault::Damage | Fault::FailedWrites) {
            recount(&user.engine);
        }
        let stats = user.engine.maintain(|tree| tree.stats());
        self.coverage.evictions += stats.evictions;
        self.coverage.failed_objects += stats.failed_objects;
        self.coverage.copied_bytes += stats.copied_bytes;
        self.coverage.written_bytes += stats.store_written_bytes;
        self.coverage.disk_errors += stats.store_errors;
        if let Some(digest) = &mut user.machine.rack.lock().digest {
            digest.write_u64(self.coverage.digest);
            self.coverage.digest = digest.finish();
        }
        let mut platters = user.machine.rack.lock().platters.clone();
        if ending != 1 || user.machine.rack.lock().has_failed_sync {
            platters.iter_mut().for_each(|platter| platter.cut_power(&mut self.rng));
        }
        user.restart(platters);
        drop(user);
        self.ticks.clear();
        self.wire();
    }
}

impl User {
    /// Whether commits that nobody waits for are sure to work.
    fn can_commit(&self) -> bool {
        matches!(self.plan.fault, Fault::None | Fault::Damage)
    }

    /// Returns a random control command, and the files that it must remove.
    fn choose_command(&mut self) -> Option<(Command, Vec<Ino>)> {
        let (id, other) = (self.rng.usize(..IDS.len()), self.rng.usize(..PATH_ID));
        let (from, to) = (IDS[id].as_bytes().to_vec(), IDS[other].as_bytes().to_vec());
        let (kind, directory, name) = (self.rng.u8(..32), self.old_name(true), self.old_name(false));
        let model = &self.model;
        let files = model.named().filter(|(.., file)| !file.is_directory).collect::<Vec<_>>().into_iter();
        Some(match kind {
            0 => (Command::Clear, files.filter(|(.., file)| !file.is_pinned()).map(|(ino, ..)| ino).collect()),
            1..4 => {
                let top = model.at(directory.as_ref()?)?;
                let beneath = files.filter(|(_, name, _)| model.ancestry(name.0).any(|(above, _)| above == top));
                (Command::Purge(model.path(&directory?).into()), beneath.map(|(ino, ..)| ino).collect())
            }
            4..12 => (Command::Purge(model.path(name.as_ref()?).into()), vec![model.at(&name?)?]),
            12..24 => {
                let reach = model.reach(id);
                let hit =
                    files.filter(|(.., file)| file.attributes.last().depends.is_some_and(|id| reach.contains(&id)));
                (Command::Changed(from), hit.map(|(ino, ..)| ino).collect())
            }
            // After a failure the model would not know which links there are.
            _ if id == PATH_ID || id == other || !self.can_commit() => (Command::Sync, Vec::new()),
            _ if self.model.links.insert((id, other)) => (Command::Link { from, to, weight: Weight::ONE }, Vec::new()),
            _ => {
                self.model.links.remove(&(id, other));
                (Command::Unlink { from, to }, Vec::new())
            }
        })
    }
}
