//! The results so far. `generic/NNN.result` has what `check` said of a test, beside its other files.

use std::{collections::BTreeMap, fmt::Write, fs, path::PathBuf};

use anyhow::Result;

#[derive(Debug, PartialEq)]
enum Verdict {
    Passed,
    Failed,
    NotRun(String),
}

impl Verdict {
    /// From what `check` prints after a test's name. Only a pass gets a bare duration.
    fn of(report: &str) -> Self {
        let line = report.lines().next().unwrap_or_default().trim();
        if let Some(cause) = line.strip_prefix("[not run]") {
            Self::NotRun(cause.trim().into())
        } else if line.strip_suffix('s').is_some_and(|seconds| seconds.parse::<u32>().is_ok()) {
            Self::Passed
        } else {
            Self::Failed
        }
    }
}

pub struct Results {
    pub directory: PathBuf,
}

impl Results {
    pub fn new(directory: PathBuf) -> Result<Self> {
        fs::create_dir_all(directory.join("generic"))?;
        Ok(Self { directory })
    }

    fn path(&self, test: &str) -> PathBuf {
        self.directory.join(test).with_extension("result")
    }

    fn verdict(&self, test: &str) -> Option<Verdict> {
        fs::read_to_string(self.path(test)).ok().map(|report| Verdict::of(&report))
    }

    pub fn record(&self, test: &str, report: &str) -> Result<()> {
        Ok(fs::write(self.path(test), report)?)
    }

    pub fn has_failed(&self, test: &str) -> bool {
        self.verdict(test) == Some(Verdict::Failed)
    }

    pub fn missing(&self, tests: &[String]) -> Vec<String> {
        tests.iter().filter(|test| self.verdict(test).is_none()).cloned().collect()
    }

    /// Removes every file of a test.
    pub fn forget(&self, test: &str) -> Result<()> {
        let stem = self.directory.join(test);
        for entry in fs::read_dir(self.directory.join("generic"))? {
            let path = entry?.path();
            if path.file_prefix() == stem.file_name() {
                fs::remove_file(path)?;
            }
        }
        Ok(())
    }

    /// Prints and stores a summary, and returns whether every test has a result and none failed.
    pub fn summarise(&self, tests: &[String], excluded: &[(String, String)]) -> Result<bool> {
        let (mut passed, mut failed, mut missing) = (0, Vec::new(), 0);
        let mut causes = BTreeMap::<_, Vec<_>>::new();
        for test in tests {
            match self.verdict(test) {
                Some(Verdict::Passed) => passed += 1,
                Some(Verdict::Failed) => failed.push(test.as_str()),
                Some(Verdict::NotRun(cause)) => causes.entry(cause).or_default().push(&**test),
                None => missing += 1,
            }
        }
        let mut causes = Vec::from_iter(causes);
        causes.sort_by_key(|(_, tests)| std::cmp::Reverse(tests.len()));

        let mut text = String::new();
        for (cause, tests) in &causes {
            let numbers = tests.join(" ").replace("generic/", "");
            writeln!(text, "not run ({}): {cause}\n    {numbers}", tests.len())?;
        }
        for (test, reason) in excluded {
            writeln!(text, "excluded: {test}: {reason}")?;
        }
        for test in &failed {
            writeln!(text, "failed: {test}")?;
        }
        let not_run = tests.len() - passed - failed.len() - missing;
        write!(text, "{passed} passed, {} failed, {not_run} not run, ", failed.len())?;
        writeln!(text, "{} excluded, {missing} without a result", excluded.len())?;
        fs::write(self.directory.join("summary"), &text)?;
        print!("\nEach test's output is in {}.\n{text}", self.directory.display());
        Ok(failed.is_empty() && missing == 0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_bare_duration_is_a_pass() {
        assert_eq!(Verdict::of("   12s\n"), Verdict::Passed);
        assert_eq!(Verdict::of(" [not run] no quotas\n"), Verdict::NotRun("no quotas".into()));
        for report in ["", "\n 3s", "- output mismatch", "[failed, exit status 124] 3s"] {
            assert_eq!(Verdict::of(report), Verdict::Failed, "{report}");
        }
    }
}
