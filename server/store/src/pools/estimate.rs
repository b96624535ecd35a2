//! How full a pool is now, from Ceph's late reports and from what has been written since.
//!
//! Nothing tells which writes a report includes. So the estimate follows the writes, and a report
//! corrects it only by what the recent writes cannot explain.

use super::report::{Report, Settings, Usage};
use crate::space::Space;
use std::collections::VecDeque;

/// A change is taken to be in Ceph's figures after this many new reports, which is at least 30 s.
const LAG: usize = 15;
/// The size of a pool without a quota, until Ceph has reported one: 1 PiB.
const ASSUMED: u64 = 1 << 50;

/// Bytes that have been added to a pool, and bytes that have left it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Flow {
    pub grown: u64,
    pub freed: u64,
}

impl Flow {
    pub fn plus(self, more: Self) -> Self {
        Self {
            grown: self.grown.saturating_add(more.grown),
            freed: self.freed.saturating_add(more.freed),
        }
    }
}

#[derive(Default)]
pub struct Estimate {
    settings: Settings,
    usage: Option<Usage>,
    used: u64,
    /// What has changed since the last new report, and between each two before that.
    latest: Flow,
    earlier: VecDeque<Flow>,
}

impl Estimate {
    pub fn space(&self) -> Space {
        let size = self.usage.map_or(ASSUMED, |it| it.stored.saturating_add(it.available));
        let total = self.settings.quota.map_or(size, |quota| quota.min(size));
        Space { total, free: if self.settings.full { 0 } else { total.saturating_sub(self.used) } }
    }

    pub fn count(&mut self, flow: Flow) {
        self.used = self.used.saturating_add(flow.grown).saturating_sub(flow.freed);
        self.latest = self.latest.plus(flow);
    }

    /// An OSD has refused a write, which holds until the next report.
    pub fn set_full(&mut self) {
        self.settings.full = true;
    }

    pub fn revise(&mut self, report: Report) {
        self.settings = report.settings;
        let is_new = |new: &Usage| self.usage.is_none_or(|old| old.fingerprint != new.fingerprint);
        let Some(usage) = report.usage.filter(is_new) else { return };
        self.earlier.push_front(std::mem::take(&mut self.latest));
        self.earlier.truncate(LAG);
        let recent = self.earlier.iter().copied().fold(Flow::default(), Flow::plus);
        let least = usage.stored.saturating_sub(recent.freed);
        self.used = self.used.clamp(least, usage.stored.saturating_add(recent.grown));
        self.usage = Some(usage);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A report on a pool of 1,000 bytes.
    fn report(stored: u64, fingerprint: usize) -> Report {
        let usage = Usage { stored, available: 1000 - stored, fingerprint: fingerprint as u64 };
        Report { usage: Some(usage), ..Report::default() }
    }

    fn grown(grown: u64) -> Flow {
        Flow { grown, freed: 0 }
    }

    #[test]
    fn a_write_counts_once_however_late_ceph_reports_it() {
        let mut estimate = Estimate::default();
        for step in 0..100 {
            estimate.revise(report(10 * (step as u64).saturating_sub(6), step));
            estimate.count(grown(10));
            assert_eq!(estimate.space().free, 990 - 10 * step as u64);
        }
        estimate.count(Flow { grown: 0, freed: 300 });
        estimate.revise(report(1000, 100));
        assert_eq!(estimate.space().free, 300);
    }

    #[test]
    fn the_writes_of_others_count_at_once_and_a_miscount_goes_only_with_new_reports() {
        let mut estimate = Estimate::default();
        estimate.revise(report(400, 0));
        estimate.count(grown(100));
        (0..=LAG).for_each(|_| estimate.revise(report(400, 0)));
        assert_eq!(estimate.space().free, 500);
        (1..=LAG + 1).for_each(|fingerprint| estimate.revise(report(400, fingerprint)));
        assert_eq!(estimate.space().free, 600);
    }

    #[test]
    fn before_the_first_report_only_the_quota_and_the_flag_refuse_anything() {
        let mut estimate = Estimate::default();
        estimate.count(grown(30));
        assert_eq!(estimate.space().free, ASSUMED - 30);
        for (full, free) in [(false, 70), (true, 0)] {
            let settings = Settings { full, quota: Some(100), ..Settings::default() };
            estimate.revise(Report { settings, usage: None });
            assert_eq!(estimate.space(), Space { total: 100, free });
        }
    }
}
