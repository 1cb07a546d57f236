//! Regression tests on the simulated disks, each with the few steps that show one fault.

mod crashes;
mod damage;
mod invalidation;
mod reading;
mod retention;
mod room;

use std::sync::Arc;

use fastrand::Rng;

use super::disk::{Machine, Platter};
use super::plan::{CALLER, NEW_FILE, Plan, TestClock};
use crate::engine::Engine;
use crate::store::geometry::IndexKind;
use crate::store::ids::Ino;
use crate::tree::{SetMode, Tree};

pub(super) struct Bench {
    pub plan: Plan,
    pub machine: Arc<Machine>,
    pub engine: Arc<Engine>,
    clock: Arc<TestClock>,
}

impl Bench {
    /// Returns a new store of each kind of index.
    pub(super) fn all() -> impl Iterator<Item = Self> {
        (0..IndexKind::ALL.len() as u64).map(|seed| Self::of(Plan::new(seed, 1)))
    }

    fn of(plan: Plan) -> Self {
        let clock = TestClock::new();
        let platters = plan.layout.geometry.disk_bytes.iter().map(|&bytes| Platter::blank(bytes)).collect();
        let machine = Machine::new(platters, 0);
        Engine::format(&machine.volume(&plan.layout)).unwrap();
        Self { engine: plan.mount(&machine, &clock).unwrap(), plan, machine, clock }
    }

    pub(super) fn platters(&self) -> Vec<Platter> {
        self.machine.rack.lock().platters.clone()
    }

    pub(super) fn mount(&self, machine: Arc<Machine>) -> crate::error::Result<Self> {
        let engine = self.plan.mount(&machine, &self.clock)?;
        Ok(Self { plan: self.plan.clone(), machine, engine, clock: Arc::clone(&self.clock) })
    }

    pub(super) fn after_power_cut(&self, mut platters: Vec<Platter>, seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        platters.iter_mut().for_each(|platter| platter.cut_power(&mut rng));
        self.mount(Machine::new(platters, 0)).unwrap()
    }

    /// Creates or overwrites a file in the root, and leaves it open.
    pub(super) fn write(&self, name: &str, body: &[u8]) -> Ino {
        let name = name.as_bytes();
        let open = |tree: &mut Tree| match tree.lookup(Ino::ROOT, name) {
            Err(error) if error.errno() == libc::ENOENT => tree.create(Ino::ROOT, name, NEW_FILE, CALLER),
            found => found,
        };
        let ino = self.engine.mutate(open).unwrap().ino;
        for (nth, piece) in (0..).zip(body.chunks(1 << 16)) {
            self.engine.mutate(|tree| tree.write(ino, nth << 16, piece)).unwrap();
        }
        ino
    }

    pub(super) fn close(&self, ino: Ino) {
        self.engine.maintain(|tree| tree.forget(ino, 1));
    }

    pub(super) fn set(&self, ino: Ino, name: &str, value: &str) {
        let (name, value) = (name.as_bytes(), Some(value.as_bytes()));
        self.engine.mutate(|tree| tree.set_attribute(ino, name, value, SetMode::Any, CALLER)).unwrap();
    }

    pub(super) fn read(&self, name: &str) -> Option<Vec<u8>> {
        let ino = self.engine.read(|tree| tree.lookup(Ino::ROOT, name.as_bytes())).ok()?.ino;
        let body = self.engine.read(|tree| tree.read(ino, 0, 16 << 20));
        self.close(ino);
        body.ok()
    }
}
