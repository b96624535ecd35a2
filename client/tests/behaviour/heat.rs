use kinfs_client::Heat;
use kinfs_proto::Instant;
use std::time::Duration;

/// Which of the accesses at these milliseconds is the first to find the entry hot.
fn first_hot(heat: &Heat, times: impl IntoIterator<Item = u64>) -> Option<usize> {
    times.into_iter().position(|time| heat.touch(|| Instant(0) + Duration::from_millis(time)))
}

#[test]
fn the_tenth_access_within_five_seconds_makes_an_entry_hot() {
    assert_eq!(first_hot(&Heat::default(), [0; 20]), Some(9));
    assert_eq!(first_hot(&Heat::default(), (0..20).map(|n| n * 550)), Some(9));
}

#[test]
fn fewer_accesses_never_do_however_long_they_go_on() {
    assert_eq!(first_hot(&Heat::default(), (0..1000).map(|n| n * 560)), None);
    assert_eq!(first_hot(&Heat::default(), (0..1000).map(|n| n / 9 * 5000)), None);
}

#[test]
fn the_window_slides() {
    for start in (0..10_000).step_by(250) {
        let bursts = |gap| [[start; 5], [start + gap; 5]].concat();
        assert_eq!(first_hot(&Heat::default(), bursts(4000)), Some(9), "from {start}");
        assert_eq!(first_hot(&Heat::default(), bursts(5000)), None, "from {start}");
    }
}

#[test]
fn heat_is_taken_once_and_counts_from_nothing_when_it_is_cleared() {
    let heat = Heat::default();
    first_hot(&heat, [0; 9]);
    assert!(!heat.take());
    first_hot(&heat, [0]);
    assert!(heat.take() && !heat.take());
    assert_eq!(first_hot(&heat, [0; 100]), None);
    heat.clear();
    assert_eq!(first_hot(&heat, [0; 100]), Some(9));
}
