//! Faults that a test causes. Each is mended when the test ends, however it ends.

use crate::test::Test;

impl Test {
    #[track_caller]
    pub fn cut(&self, guest: u8) {
        self.defer(move |test| test.heal(guest));
        self.host(&format!("fault cut {guest}"));
    }

    #[track_caller]
    pub fn heal(&self, guest: u8) {
        self.host(&format!("fault heal {guest}"));
    }

    /// `fault VERB TARGET` for a server or an OSD.
    #[track_caller]
    pub fn strike(&self, verb: &str, target: &str) {
        let target = target.to_owned();
        let text = format!("fault {verb} {target}");
        self.defer(move |test| test.mend(&target));
        self.host(&text);
    }

    #[track_caller]
    pub fn mend(&self, target: &str) {
        self.host(&format!("fault start {target}"));
    }

    #[track_caller]
    pub fn kill_server(&self) {
        self.strike("kill", "server");
    }

    #[track_caller]
    pub fn start_server(&self) {
        self.mend("server");
    }
}
