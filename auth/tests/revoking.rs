//! The end of a credential: by revocation, and by expiry.

use kinfs_auth::{expiry, printable, Access, Authority, Credential, Revoked, Subject};
use kinfs_proto::{limits::MAX_REVOKED, Terms};
use std::time::{Duration, SystemTime};
use tempfile::TempDir;

const DAY: u64 = 24 * 3600;

#[test]
fn revoking_a_host_covers_its_earlier_credentials_and_no_later_one_within_the_same_second() {
    let dir = TempDir::new().unwrap();
    let authority = Authority::create(dir.path()).unwrap();
    let enroll = |name| {
        let text =
            authority.enroll(Access::full(name), SystemTime::now() + Duration::from_secs(DAY));
        *Credential::parse(text.unwrap().as_bytes()).unwrap().terms()
    };
    let revoke = |subject| Revoked::update(dir.path(), |list| list.add(&subject)).unwrap();
    let (other, mut earlier) = (enroll("n2"), vec![enroll("n1")]);
    for _ in 0..3 {
        let (list, later) = (revoke(Subject::Host("n1".into())), enroll("n1"));
        assert!(earlier.iter().all(|terms| list.covers("n1", terms)));
        assert!(!list.covers("n1", &later) && !list.covers("n2", &other));
        earlier.push(later);
    }
    let list = revoke(Subject::Serial(other.serial));
    assert!(list.covers("n2", &other) && !list.covers("n2", &enroll("n2")));
    assert_eq!(Revoked::load(dir.path()).unwrap(), list);
}

#[test]
fn a_list_that_is_cut_short_is_damaged_and_one_that_is_full_takes_no_more() {
    let mut list = Revoked::default();
    list.add(&Subject::Host("backend".into())).unwrap();
    list.add(&Subject::Serial(0)).unwrap();
    let text = list.to_string();
    for len in 0..text.trim_end().len() {
        assert!(Revoked::parse(&text.as_bytes()[..len]).is_err(), "{}", &text[..len]);
    }
    (1..MAX_REVOKED as u64 - 1).for_each(|serial| list.add(&Subject::Serial(serial)).unwrap());
    assert!(list.add(&Subject::Serial(u64::MAX)).unwrap_err().to_string().contains("no more than"));
}

#[test]
fn the_warning_comes_a_month_or_a_quarter_of_the_life_ahead() {
    for (life, ahead) in [(365 * DAY, 30 * DAY), (8 * DAY, 2 * DAY)] {
        let terms = Terms { issued: DAY, expires: DAY + life, ..Terms::default() };
        assert_eq!(expiry::warning(&terms, terms.expires - ahead - 1), None);
        assert!(expiry::warning(&terms, terms.expires - ahead)
            .unwrap()
            .starts_with("expires at 197"));
        assert!(expiry::warning(&terms, terms.expires).unwrap().starts_with("has expired"));
    }
}

#[test]
fn text_for_a_terminal_keeps_its_letters_and_has_its_controls_escaped() {
    let shown = printable("é \"a\"\n\x1b[2J\u{9b}\u{202e}");
    assert_eq!(shown, r#"é "a"\n\u{1b}[2J\u{9b}\u{202e}"#);
    assert_eq!(printable(&shown), shown);
}
