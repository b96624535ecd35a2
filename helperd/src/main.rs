//! `kinfs-helperd`.

use kinfs_program::report;

const PROGRAM: &str = "kinfs-helperd";
const FAILED: i32 = 1;

fn main() {
    report::exit_on_panic(PROGRAM, FAILED);
    if let Err(error) = kinfs_helperd::run(&report::parse_arguments(PROGRAM, FAILED)) {
        report::fail(PROGRAM, &format!("{error:#}"), FAILED);
    }
}
