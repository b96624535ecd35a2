//! A server whose names are impossible, and whose directories and listings lead in circles.

use super::false_replies::{found, PLAIN};
use crate::mock::{Exchange, Frame, Lie, Victim};
use crate::prelude::*;
use kinfs_proto::limits::MAX_NAME;
use kinfs_proto::meta::{Entry, Fact, Outcome, Request, Target};
use kinfs_proto::{Ino, Kind, List, Name, NameHash};

suite!(ALL:
    impossible_names_in_a_listing_give_an_error,
    a_listing_that_goes_backwards_or_nowhere_gives_an_error,
    a_listing_without_end_can_be_killed,
    a_directory_inside_itself_gives_an_error,
    a_directory_under_two_names_is_one_directory,
    a_moved_directory_is_not_followed_in_circles_or_through_a_symlink,
    a_handle_whose_parents_go_in_circles_is_stale,
);

fn impossible_names_in_a_listing_give_an_error(t: &Test) {
    let v = t.victim("mkdir d; put d/honest x", PLAIN);
    let too_long = [b'n'; MAX_NAME + 45];
    for name in [&b""[..], b".", b"..", b"a/b", b"/", b"a\0b", &too_long] {
        let (old, new) = (b"\x06honest", [&[name.len() as u8], name].concat());
        let rename: Lie = Box::new(move |passing| {
            let mut body = passing.reply.body.clone();
            let at = body.windows(old.len()).position(|window| window == old)?;
            body.splice(at..at + old.len(), new.iter().copied());
            Some(Frame { body, ..passing.reply.clone() }.bytes())
        });
        v.fails(rename, "ls d", "EIO");
    }
    v.probe().gives("ls d", "honest");
    v.finish();
}

/// Changes the entries of each listing, and where it says that the next begins.
fn listing(
    mut change: impl FnMut(NameHash, &mut Vec<Entry<'_>>, &mut NameHash) + Send + 'static,
) -> Lie {
    Box::new(move |passing| {
        let x = passing.meta()?;
        let (Request::List { from, .. }, Outcome::Entries { entries, mut next, held }) =
            (x.request, x.outcome)
        else {
            return None;
        };
        let mut entries = entries.iter().collect();
        change(from, &mut entries, &mut next);
        let outcome = Outcome::Entries { entries: List::new(&entries), next, held };
        Some(Exchange { outcome, ..x }.frame().bytes())
    })
}

fn a_listing_that_goes_backwards_or_nowhere_gives_an_error(t: &Test) {
    let v = t.victim("mkdir d; put d/a x; put d/b x; put d/c x", PLAIN);
    v.probe().run("open a d/a r");
    let lies = [
        listing(|_, entries, _| entries.reverse()),
        listing(|_, entries, _| entries[1] = entries[0]),
        listing(|_, _, next| *next = NameHash(0)),
        listing(|from, _, next| *next = from),
        listing(|_, _, next| *next = NameHash(u64::MAX)),
        listing(|from, entries, next| (*entries, *next) = (Vec::new(), from.next())),
        listing(|_, entries, _| entries[0].target.ino = Ino(0)),
        listing(|_, entries, _| entries.iter_mut().for_each(|e| e.target.kind = Kind::Directory)),
    ];
    for lie in lies {
        v.fails(lie, "ls d", "EIO");
    }
    v.probe().gives("open d d r; getdents d", "a:RegularFile b:RegularFile c:RegularFile");
    v.finish();
}

fn a_listing_without_end_can_be_killed(t: &Test) {
    let mut v = t.victim("mkdir d", PLAIN);
    let key = v.mock.key();
    let mut numbers = 0u64..;
    // One new name at a time, so close to the last that the hashes are never used up.
    let endless = listing(move |from, entries, next| {
        let hash = |name: &String| key.hash(Name::new(name.as_bytes()).expect("a name"));
        let near = from.0..from.0 + (NameHash::END.0 >> 16);
        let name = numbers.by_ref().map(|n| n.to_string()).find(|n| near.contains(&hash(n).0));
        let name = name.expect("numbers do not end");
        *next = hash(&name).next();
        let name = Name::new(name.leak().as_bytes()).expect("a name");
        *entries = vec![Entry { name, target: Target { ino: Ino(1 << 40), kind: Kind::File } }];
    });
    v.probe();
    v.mock.tell(Some(endless));
    v.probe().start("count d");
    t.until("the listing goes on and on", || v.mock.told() > 20);
    v.kill();
    v.finish();
}

/// Makes `name` lead to the directory at `path`.
fn leads_to(v: &Victim<'_>, name: &str, path: &str) -> Lie {
    let ino = Ino(v.probe().number(&format!("stat {path} ino")));
    found(name, move |attrs| attrs.ino = ino)
}

fn a_directory_inside_itself_gives_an_error(t: &Test) {
    let v = t.victim("mkdirs a/b/itself; mkdir a/b/parent; mkdir a/b/root", PLAIN);
    for (name, path) in [("itself", "a/b"), ("parent", "a"), ("root", ".")] {
        for call in ["ls a/b/{}", "rmdir a/b/{}", "rename a/b/{} out", "mkdir a/b/{}/new"] {
            v.mock.tell(Some(leads_to(&v, name, path)));
            v.probe().fails(&call.replace("{}", name), "ELOOP");
        }
    }
    let parent = Ino(v.probe().number("stat a ino"));
    let made_its_parent = Exchange::lie(move |x| {
        matches!(x.request, Request::Create { .. }).then(|| x.change_inode(|a| a.ino = parent))?
    });
    v.fails(made_its_parent, "mkdir a/new", "ELOOP");
    v.finish();
}

fn a_directory_under_two_names_is_one_directory(t: &Test) {
    let v = t.victim("mkdirs a/first; put a/first/f text; mkdirs b/second", PLAIN);
    let a = v.probe();
    a.run("open d a/first r");
    v.gives(leads_to(&v, "second", "a/first"), "cat b/second/f", "text");
    v.mock.tell(Some(leads_to(&v, "second", "a/first")));
    a.gives("repeat 5 cat a/first/f; ls b/second; statat d f size", "4");
    // The kernel cannot move the directory's one dentry while it has locked both parents.
    for line in ["rename a/first b/second", "rename b/second a/first/below"] {
        let answer = a.ask(line);
        assert!(answer.is_err(), "found {answer:?}");
    }
    a.gives("statat d f size", "4");
    v.finish();
}

/// Makes the directory `dir` lie in `parent`.
fn parent_of(dir: Ino, parent: Ino) -> Lie {
    Exchange::lie(move |x| {
        let Outcome::Located { place } = &mut x.outcome else { return None };
        let Some(Fact::Inode { attrs, .. }) = x.facts.first_mut() else { return None };
        (x.request == Request::Locate { dir }).then(|| (place.dir, attrs.ino) = (parent, parent))
    })
}

fn a_moved_directory_is_not_followed_in_circles_or_through_a_symlink(t: &Test) {
    let v = t.victim("mkdirs a/0; symlink a link", PLAIN);
    let (a, mover) = (v.probe(), t.probe(1));
    let parent = Ino(a.number("stat a ino"));
    a.run("cd a/0");
    let move_under = |lie, from: usize, lies| {
        v.mock.tell(Some(lie));
        mover.run(&format!("rename a/{from} a/{}", from + 1));
        t.until("the module has asked where it is", || v.mock.told() >= lies);
    };

    // The parent is said to be in the directory itself.
    move_under(parent_of(parent, Ino(a.number("stat . ino"))), 0, 20);
    v.mock.tell(None);
    t.until("it has followed", || a.run("pwd").ends_with("/a/1"));

    // The parent's name has gone to a symlink, as it may between two honest replies too.
    let through_a_symlink = Exchange::lie(move |x| match &mut x.outcome {
        Outcome::Located { place } if x.request == (Request::Locate { dir: parent }) => {
            place.name = Name::new(b"link").expect("a name");
            Some(())
        }
        _ => x.looks_up("link").then_some(()),
    });
    move_under(through_a_symlink, 1, 2);
    a.run(&format!("cd {}", v.point));
    a.gives("ls a", "2");
    v.finish();
}

fn a_handle_whose_parents_go_in_circles_is_stale(t: &Test) {
    let v = t.victim("mkdirs a/b/c", PLAIN);
    let honest = t.probe(1);
    let [a, b] = ["a", "a/b"].map(|path| Ino(honest.number(&format!("stat {path} ino"))));
    // `a` is said to be `a/b/c`, by all three kinds of reply that the kernel goes by.
    let mut in_listing = listing(move |_, entries, _| {
        entries.iter_mut().filter(|e| e.name.as_bytes() == b"c").for_each(|e| e.target.ino = a);
    });
    let mut in_lookup = found("c", move |attrs| attrs.ino = a);
    let mut in_parent = parent_of(a, b);
    let circle: Lie = Box::new(move |x| in_listing(x).or(in_lookup(x)).or(in_parent(x)));
    let open = format!("open_handle d {}", honest.run("handle a/b"));
    v.fails(circle, &open, "ESTALE");
    v.probe().gives(&format!("{open}; getdents d"), "c:Directory");
    v.finish();
}
