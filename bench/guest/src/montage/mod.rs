//! Montage builds a mosaic, with its steps spread over the guests.
//!
//! Every trial has new mounts and a new directory, and starts with the images in no guest's memory.

mod sky;

use std::{path::Path, time::Instant};

use anyhow::{ensure, Context, Result};

use kinfs_figures::{print_figure, print_ratio, turns, Samples, Target};

use crate::{
    cluster::{guest, host, on, on_each, scratch},
    group,
    server::server_bytes,
};

pub const GUESTS: u8 = 4;
const SEED: u64 = 1;
const PEERS: [&str; 2] = ["off", "tcp"];
const PROGRAMS: &str =
    "mImgtbl mMakeHdr mProjExec mOverlaps mDiffExec mFitExec mBgModel mBgExec mAdd";

/// `list DIR` makes DIR.tbl, in the order of the names: that of a directory would change how sums
/// are rounded. `my_rows TABLE` leaves the heading and this guest's rows in /tmp/mine.tbl.
const FUNCTIONS: &str = r#"
    list() {
        { printf '|%-30s|\n' fname char; ls $1 | sed '/_area/d; s/^/ /'; } >/tmp/names.tbl
        mImgtbl -t /tmp/names.tbl $1 $1.tbl
    }
    my_rows() { awk "/^[\\\\|]/ || row++ % $guests == $place" $1 >/tmp/mine.tbl; }
"#;

enum Step {
    /// Commands for one guest.
    Single(&'static str),
    /// Commands for all guests at once.
    Spread(&'static str),
}

/// The programs that end in `Exec` run mProjectPP, mDiff, mFitplane and mBackground on each row.
const STEPS: [Step; 8] = [
    Step::Single("mkdir projected diffs corrected; list raw; mMakeHdr raw.tbl mosaic.hdr"),
    Step::Spread(
        "my_rows raw.tbl; mProjExec -p raw /tmp/mine.tbl mosaic.hdr projected /tmp/stats.tbl",
    ),
    Step::Single("list projected; mOverlaps projected.tbl diffs.tbl"),
    Step::Spread("my_rows diffs.tbl; mDiffExec -p projected /tmp/mine.tbl mosaic.hdr diffs"),
    Step::Spread("my_rows diffs.tbl; mFitExec /tmp/mine.tbl fits-$place.tbl diffs"),
    Step::Single(
        "awk 'NR == FNR || !/^[|]/' fits-*.tbl >fits.tbl; \
        mBgModel projected.tbl fits.tbl corrections.tbl",
    ),
    // mBgExec corrupts its heap if there is a correction for an image past the last that it is given.
    Step::Spread(
        "my_rows projected.tbl; awk 'NR == FNR { own[$1]; next } /^[|]/ || $1 in own' \
            /tmp/mine.tbl corrections.tbl >/tmp/corrections.tbl; \
        mBgExec -p projected /tmp/mine.tbl /tmp/corrections.tbl corrected",
    ),
    Step::Single("list corrected; mAdd -p corrected corrected.tbl mosaic.hdr mosaic.fits"),
];

#[derive(Default)]
struct Cell {
    seconds: Samples,
    server_megabytes: Samples,
    asked: Samples,
    got: Samples,
}

/// Some of Montage's programs succeed although they have failed on an image.
fn check(output: &str) -> Result<()> {
    let mut fields = output.split([' ', ',', ']', '\n']).filter_map(|field| field.split_once('='));
    let bad = fields.any(|(key, value)| match key {
        "stat" => value != "\"OK\"",
        "failed" | "missing" | "badfits" | "badwcs" | "nooverlap" | "nocorrection" => value != "0",
        _ => false,
    });
    ensure!(!bad, "Montage has failed:\n{output}");
    Ok(())
}

/// Each step deals its rows out from the next guest on, as a scheduler might that does not know
/// where the files are.
fn build(directory: &str) -> Result<()> {
    for (number, step) in (0..).zip(&STEPS) {
        let text = |guest: u8, commands| {
            let place = (guest + number) % GUESTS;
            // A failure is left to `check`, since its reason is on the standard output.
            format!(
                "guests={GUESTS} place={place}; {FUNCTIONS} cd {directory}; \
                trap 'echo stat=failed; exit 0' ERR; set -E; {commands}"
            )
        };
        let outputs = match step {
            Step::Single(commands) => vec![on(number % GUESTS + 1, &text(0, commands))?],
            Step::Spread(commands) => on_each(GUESTS, |guest| text(guest, commands))?,
        };
        outputs.iter().try_for_each(|output| check(output))?;
    }
    Ok(())
}

/// Leaves the mosaic, as the I/O server has it, in the first guest's /tmp.
fn trial(peers: &str, images: &Path, cell: &mut Cell) -> Result<()> {
    let outside = |text: &str| {
        let group = group::mount(1, "off")?;
        guest(&format!("cd {}; {text}", group.point))
    };
    outside(&format!("mkdir montage; cp -r {} montage/raw", images.display()))?;

    let group = group::mount(GUESTS, peers)?;
    let (before, began) = (server_bytes()?, Instant::now());
    build(&format!("{}/montage", group.point))?;
    cell.seconds.add(began.elapsed().as_secs_f64());
    cell.server_megabytes.add((server_bytes()? - before) as f64 / 1e6);
    let counts = group::counts(&group)?;
    cell.asked.add(counts.asked as f64);
    cell.got.add(counts.got as f64);
    drop(group);

    outside("cp montage/mosaic.fits /tmp; rm -r montage").map(drop)
}

pub fn compare(runs: u8) -> Result<()> {
    println!(
        "\nMontage on {GUESTS} guests: {} images of {1} by {1} pixels, seed {SEED}, \
        encrypt=metadata. Median (range) of {runs}",
        sky::COLUMNS * sky::ROWS,
        sky::SIDE
    );
    host("command -v mAdd").context("Montage is not installed; install montage")?;
    let images = scratch("montage")?;
    sky::generate(&images, SEED)?;
    // The programs are read once, so that the first trial does not pay for fetching the programs
    // from the host.
    on_each(GUESTS, |_| format!("cat $(type -p {PROGRAMS} awk ls sed) >/dev/null; mAdd || true"))?;

    let mut cells = <[Cell; PEERS.len()]>::default();
    for run in 0..runs {
        for index in turns(run, PEERS.len()) {
            trial(PEERS[index], &images, &mut cells[index])?;
            guest("cd /tmp; [ -e first.fits ] || cp mosaic.fits first.fits; cmp first.fits mosaic.fits >&2")
                .with_context(|| format!("the mosaic with peers={} is another", PEERS[index]))?;
        }
    }
    let size = guest("cd /tmp; stat -c %s mosaic.fits; rm first.fits mosaic.fits")?;

    println!("  {:<12}{:<30}{:<12}{:<16}delivered", "", "seconds", "server, MB", "pages asked");
    for (peers, cell) in PEERS.iter().zip(&cells) {
        let [sent, asked, got] =
            [&cell.server_megabytes, &cell.asked, &cell.got].map(Samples::median);
        println!("  peers={peers:<6}{:<30}{sent:<12.1}{asked:<16.0}{got:.0}", cell.seconds);
    }
    println!("  The mosaics, of {size} bytes, are identical.");
    let [off, on] = &cells;
    let delivered = on.got.median() / on.asked.median();
    print_figure("pages delivered / asked of peers", delivered, Some(Target::AtLeast(0.93)));
    print_ratio("time, tcp / off", &on.seconds, &off.seconds, None);
    print_ratio(
        "bytes from the I/O server, tcp / off",
        &on.server_megabytes,
        &off.server_megabytes,
        None,
    );
    Ok(())
}
