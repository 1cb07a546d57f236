//! Running `hashcachefs check`.

use serde_json::Value;

use super::Mount;

impl Mount {
    /// The exit status and the report. The store must not be mounted.
    #[track_caller]
    pub fn check(&self, flags: &[&str]) -> (i32, Value) {
        let output = Self::command().arg("check").arg(self.store()).arg("--json").args(flags).output().unwrap();
        assert_eq!(String::from_utf8_lossy(&output.stderr), "", "check ended with {}", output.status);
        (output.status.code().unwrap(), serde_json::from_slice(&output.stdout).unwrap())
    }

    #[track_caller]
    pub fn assert_clean(&self) -> Value {
        let (status, report) = self.check(&[]);
        assert_eq!((status, &report["result"]), (0, &"clean".into()), "{report:#}");
        report
    }
}
