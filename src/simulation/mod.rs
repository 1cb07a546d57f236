//! The whole engine on simulated disks, from a seed. docs/testing.md describes it.

mod audit;
mod crash;
mod disk;
mod faults;
pub(crate) mod fuzz;
mod kernel;
mod model;
mod objects;
mod parsers;
mod plan;
mod run;
mod scenarios;
mod work;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::process::Command;
use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::time::Duration;

use crash::Coverage;
use kernel::KernelCoverage;
use plan::{Fault, KernelKind, Plan, Sabotage};

const SEED_TIME_LIMIT: Duration = Duration::from_secs(180);

/// Returns the message of the check that failed, if one did.
fn failure(plan: Plan, coverage: &mut Coverage) -> Option<String> {
    let geometry = &plan.layout.geometry;
    let title =
        format!("seed {} {:?}", plan.seed, (geometry.index.kind, plan.fault, plan.kernel, &geometry.disk_bytes));
    let panic = catch_unwind(AssertUnwindSafe(|| run::run(plan, coverage))).err()?;
    let message = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
    Some(format!("{title}: {}", message.unwrap_or_default()))
}

/// Names the seed and ends the process, unless the result is dropped in time.
fn watchdog(seed: u64) -> Sender<()> {
    let (sender, receiver) = channel();
    std::thread::spawn(move || {
        if receiver.recv_timeout(SEED_TIME_LIMIT) == Err(RecvTimeoutError::Timeout) {
            println!("seed {seed} does not end");
            std::process::exit(1);
        }
    });
    sender
}

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|text| text.parse().unwrap_or_else(|_| panic!("{name} must be a number")))
}

#[test]
fn every_index_survives_every_fault() {
    let mut coverage = Coverage::default();
    let failures: Vec<_> =
        (0..42).filter_map(|seed| failure(Plan { steps: 800, ..Plan::new(seed, 16) }, &mut coverage)).collect();
    println!("{coverage:?}");
    assert!(failures.is_empty(), "{failures:#?}");
    let Coverage { in_recovery, with_damage, intrusions, evictions, copied_bytes, merges, disk_errors, .. } = coverage;
    assert!(![in_recovery, with_damage, intrusions, evictions, copied_bytes, merges, disk_errors].contains(&0));
    assert!(coverage.with_lost_page > 0 && coverage.with_lost_disk > 0 && coverage.failed_objects > 0);
    let KernelCoverage { cached_opens, prunes, overtaken_forgets, lock_waits } = coverage.kernel;
    assert!(![cached_opens, prunes, overtaken_forgets, lock_waits].contains(&0));
}

/// In this seed a file is given an expiry that has passed, and the commit of that fails.
#[test]
fn the_kernel_drops_an_expired_name_even_if_the_commit_fails() {
    let plan = Plan { steps: 800, ..Plan::new(1075, u32::MAX) };
    assert_eq!((plan.fault, plan.kernel), (Fault::FailedSync, KernelKind::DropsNames));
    assert_eq!(failure(plan, &mut Coverage::default()), None);
}

#[test]
#[ignore = "takes minutes"]
fn many_crash_points() {
    let (first, wanted) = (setting("SIMULATION_SEED").unwrap_or(0), setting("CRASH_POINTS").unwrap_or(100_000));
    let cut_odds = setting("CUT_ODDS").unwrap_or(1) as u32;
    let (mut coverage, mut failures, mut seed) = (Coverage::default(), Vec::new(), first);
    while coverage.crash_points < wanted && failures.len() < 10 {
        let _watchdog = watchdog(seed);
        failures.extend(failure(Plan::new(seed, cut_odds), &mut coverage).inspect(|failure| println!("{failure}")));
        seed += 1;
    }
    println!("seeds {first}..{seed}: {coverage:?}");
    assert!(failures.is_empty(), "{failures:#?}");
}

/// Two builds that print the same lines write the same bytes to the same places in the same order.
#[test]
#[ignore = "is for comparing two builds"]
fn print_digests() {
    let first = setting("SIMULATION_SEED").unwrap_or(0);
    let mut failures = Vec::new();
    for seed in first..first + setting("SEEDS").unwrap_or(126) {
        let (_watchdog, mut coverage) = (watchdog(seed), Coverage::default());
        let plan = Plan { steps: 800, keeps_digest: true, ..Plan::new(seed, u32::MAX) };
        let kernel = plan.kernel;
        failures.extend(failure(plan, &mut coverage));
        println!("{seed} {:016x} {kernel:?}", coverage.digest);
    }
    assert!(failures.is_empty(), "{failures:#?}");
}

/// Each process seeds its hash tables anew, so the test runs itself again as a child and compares the two.
#[test]
fn a_seed_writes_the_same_bytes_in_every_process() {
    const CHILD: &str = "SIMULATION_IS_CHILD";
    let mut coverage = Coverage::default();
    for seed in 0..7 {
        run::run(Plan { steps: 400, keeps_digest: true, ..Plan::new(seed, 128) }, &mut coverage);
    }
    assert_ne!(coverage.digest, 0);
    let summary = format!("{coverage:?}");
    if std::env::var_os(CHILD).is_some() {
        return println!("{summary}");
    }
    let name = "simulation::a_seed_writes_the_same_bytes_in_every_process";
    let mut child = Command::new(std::env::current_exe().unwrap());
    let output = child.args(["--exact", name, "--nocapture"]).env(CHILD, "1").output().unwrap();
    let printed = String::from_utf8_lossy(&output.stdout);
    assert!(printed.contains(&summary), "this process has {summary}, and the child says {printed}");
}

fn assert_noticed(sabotage: Sabotage, fault: Fault, symptoms: &[&str]) {
    let plan = |seed| Plan { sabotage: Some(sabotage), fault, ..Plan::new(seed, 4) };
    let message = (0..6).find_map(|seed| failure(plan(seed), &mut Coverage::default())).expect("it went unnoticed");
    assert!(symptoms.iter().any(|symptom| message.contains(symptom)), "{message}");
}

#[test]
fn a_missing_sync_of_records_is_noticed() {
    assert_noticed(Sabotage::RecordSync, Fault::None, &["lost", "missing", "damage"]);
}

#[test]
fn a_missing_sync_of_the_journal_is_noticed() {
    assert_noticed(Sabotage::JournalSync, Fault::None, &["lost", "is back", "wrong", "never all", "not listed"]);
}

#[test]
fn a_file_that_is_dropped_for_a_failure_that_it_never_met_is_noticed() {
    for fault in [Fault::None, Fault::Damage] {
        assert_noticed(Sabotage::FalseFailure, fault, &["wrongly dropped: Some(Failed)"]);
    }
}

#[test]
fn damage_to_a_file_that_no_fault_touched_is_noticed() {
    assert_noticed(Sabotage::UntoldDamage, Fault::Damage, &["Some(Damaged)", "lost", "missing", "cannot be read"]);
}

#[test]
fn a_kernel_that_is_out_of_step_with_the_engine_is_noticed() {
    let cases = [
        (Sabotage::LostNotifications, "the name of the purged"),
        (Sabotage::EndlessNames, "the name of the expired"),
        (Sabotage::LostForgets, "the lookup counts"),
        (Sabotage::EarlyForget, "has let go of the open"),
    ];
    for (sabotage, symptom) in cases {
        for kernel in [KernelKind::DropsNames, KernelKind::Prunes] {
            let plan =
                |seed| Plan { sabotage: Some(sabotage), fault: Fault::None, kernel, ..Plan::new(seed, u32::MAX) };
            let mut messages = (0..20).filter_map(|seed| failure(plan(seed), &mut Coverage::default()));
            assert!(messages.any(|message| message.contains(symptom)), "{sabotage:?} went unnoticed with {kernel:?}");
        }
    }
}

#[test]
fn a_missing_checksum_is_noticed() {
    assert_noticed(Sabotage::Checksum, Fault::Damage, &["wrong bytes"]);
}
