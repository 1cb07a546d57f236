//! Random operations agree with a model in memory, but for the eviction of whole files.
//!
//! `HASHCACHEFS_TEST_SEED=N` tries another sequence.

mod operation;
mod state;
mod trial;

use crate::support::{Index, Mount, each_index};
use operation::Operation;
use trial::Trial;

each_index!(agrees_while_everything_fits, agrees_while_files_are_evicted);

const STEPS: u64 = 2000;

fn agrees_while_everything_fits(index: Index) {
    let trial = Trial::new(Mount::new(index), index.may_collide());
    run(trial, 1, Operation::Churn);
}

fn agrees_while_files_are_evicted(index: Index) {
    run(Trial::new(Mount::new(index), true), 2, Operation::Flood);
}

/// `lap` comes at fixed intervals, since it costs as much as hundreds of the others.
fn run(mut trial: Trial, default_seed: u64, lap: Operation) {
    let seed = std::env::var("HASHCACHEFS_TEST_SEED").map_or(default_seed, |seed| seed.parse().expect("a number"));
    println!("seed {seed}");
    let mut random = fastrand::Rng::with_seed(seed);
    for step in 1..=STEPS {
        let operation = match step % 500 {
            250 => lap.clone(),
            100 | 350 => Operation::Remount,
            200 | 450 => Operation::SyncAndCrash,
            _ => Operation::choose(&mut random, trial.state()),
        };
        trial.apply(operation);
    }
    trial.apply(Operation::Remount);
    assert!(trial.files_compared() > STEPS / 10, "only {} files were compared", trial.files_compared());
}
