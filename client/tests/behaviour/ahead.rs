use crate::rig::*;
use kinfs_client::Broken;
use kinfs_proto::limits::{MAX_AHEAD_BYTES, MAX_AHEAD_FILES, MAX_INLINE, MAX_SPARE_BYTES};
use kinfs_proto::meta::{Fact, Outcome, Request};
use kinfs_proto::{Attrs, Generation, Ino, List};

/// A directory of `count` inline files from [`FILE`] on, each of `size` bytes.
fn small_files(count: u64, size: u64) -> Rig {
    let mut rig = Rig::new();
    let inline = |attrs| Attrs { inline: true, size, allocated: size, ..attrs };
    rig.prefetch_files(files(2..2 + count).map(inline));
    rig
}

/// The files to fetch along with `ino`.
fn ahead(rig: &mut Rig, ino: Ino) -> Vec<Ino> {
    rig.cache.files_ahead(ino, rig.now, &mut [Ino(0); MAX_AHEAD_FILES]).to_vec()
}

fn bring(rig: &mut Rig, ino: Ino, bytes: &[u8]) -> Result<(), Broken> {
    let facts = [Fact::Contents { ino, generation: Generation(1), bytes }];
    let request = Request::ReadInline { ino: FILE, ahead: List::default() };
    rig.ask(request, Outcome::Bytes { bytes: b"" }, &facts)
}

#[test]
fn the_second_cold_read_in_a_directory_asks_for_each_other_file_once() {
    let mut rig = small_files(6, 512);
    assert_eq!(ahead(&mut rig, Ino(2)), []);
    let mut others = ahead(&mut rig, Ino(3));
    others.sort();
    assert_eq!(others, [4, 5, 6, 7].map(Ino));
    assert_eq!(ahead(&mut rig, Ino(4)), []);
}

#[test]
fn reading_one_file_again_and_again_asks_for_no_other() {
    let mut rig = small_files(6, 512);
    assert!((0..10).all(|_| ahead(&mut rig, FILE).is_empty()));
}

/// Reads 200 of 4000 files of 4 KiB. Gives the number of requests, and of files fetched ahead.
fn read_some(in_order: bool) -> (usize, usize) {
    let (mut rig, mut inodes) = (small_files(4000, 4096), Vec::from_iter((2..4002).map(Ino)));
    inodes.sort_by_cached_key(|ino| hash(&ino.0.to_string()));
    let (mut requests, mut fetched) = (0, 0);
    for ino in inodes.into_iter().step_by(if in_order { 1 } else { 20 }).take(200) {
        if rig.cache.take_contents(ino).is_none() {
            let others = ahead(&mut rig, ino);
            assert!(others.len() * 4096 <= MAX_AHEAD_BYTES);
            (requests, fetched) = (requests + 1, fetched + others.len());
            others.into_iter().for_each(|other| bring(&mut rig, other, &[0; 4096]).unwrap());
        }
    }
    (requests, fetched)
}

#[test]
fn reading_through_a_directory_takes_a_few_requests() {
    assert_eq!(read_some(true).0, 6);
}

#[test]
fn reading_here_and_there_fetches_little_in_vain() {
    let (requests, fetched) = read_some(false);
    assert!(requests == 200 && fetched <= 40, "{requests} requests brought {fetched} files");
}

#[test]
fn contents_are_used_once_and_only_for_their_generation() {
    let mut rig = small_files(1, 512);
    bring(&mut rig, FILE, b"old").unwrap();
    assert_eq!(rig.cache.take_contents(FILE).as_deref(), Some(&b"old"[..]));
    assert_eq!(rig.cache.take_contents(FILE), None);
    bring(&mut rig, FILE, b"old").unwrap();
    rig.stat(trusted(FILE, 2)).unwrap();
    assert_eq!(rig.cache.take_contents(FILE), None);
}

#[test]
fn unused_contents_take_bounded_memory() {
    let fitting = MAX_SPARE_BYTES / MAX_INLINE;
    let inodes = || (2..).map(Ino).take(fitting + 5);
    let mut rig = small_files(fitting as u64 + 5, MAX_INLINE as u64);
    inodes().for_each(|ino| bring(&mut rig, ino, &[0; MAX_INLINE]).unwrap());
    assert_eq!(inodes().filter_map(|ino| rig.cache.take_contents(ino)).count(), fitting);
}

#[test]
fn contents_that_no_inline_file_can_have_are_refused() {
    assert_eq!(bring(&mut small_files(1, 512), FILE, &[0; MAX_INLINE + 1]), Err(Broken::Protocol));
}
