//! A server whose messages are well-formed, and say what cannot be true.

use crate::mock::{Exchange, Frame, Lie};
use crate::prelude::*;
use kinfs_proto::limits::{MAX_FILE_SIZE, MAX_INLINE, MAX_PATH, MAX_XATTR_NAME};
use kinfs_proto::meta::{Fact, Grant, Notice, Outcome, Request, Xattr};
use kinfs_proto::{
    decode, Attrs, Generation, Ino, Kind, List, PrincipalId, RequestId, Time, Version,
};

/// With these options each name is asked for by a `Lookup` of its own.
pub const PLAIN: &str = ",prefetch=off";

suite!(ALL:
    impossible_attributes_give_an_error,
    extreme_attributes_are_shown_and_harm_nothing,
    an_inode_never_changes_its_type,
    a_reply_of_the_wrong_type_gives_an_error,
    wrong_links_contents_and_extended_attributes_never_reach_a_program,
    inode_numbers_that_are_in_use_are_not_used_again,
);

/// Changes the inode that a lookup of `name` finds.
pub fn found(name: &str, change: impl Fn(&mut Attrs) + Send + 'static) -> Lie {
    let name = name.to_owned();
    Exchange::lie(move |x| x.looks_up(&name).then(|| x.change_inode(&change))?)
}

fn impossible_attributes_give_an_error(t: &Test) {
    let v = t.victim("put f text", PLAIN);
    let changes: [fn(&mut Attrs); 6] = [
        |attrs| attrs.ino = Ino(0),
        |attrs| attrs.size = MAX_FILE_SIZE + 1,
        |attrs| attrs.mode = 0o040755,
        |attrs| attrs.generation = Generation(0),
        |attrs| attrs.mtime.nanos = 1_000_000_000,
        |attrs| attrs.btime.nanos = u32::MAX,
    ];
    for change in changes {
        v.fails(found("f", change), "stat f size", "EIO");
    }
    v.probe().gives("cat f", "text");
    v.finish();
}

fn extreme_attributes_are_shown_and_harm_nothing(t: &Test) {
    let v =
        t.victim("put size x; put time x; put links x; put owner x; put number x; mkdir d", PLAIN);
    let a = v.probe();
    let huge = |attrs: &mut Attrs| (attrs.size, attrs.allocated) = (MAX_FILE_SIZE, u64::MAX);
    v.gives(found("size", huge), "stat size size", &MAX_FILE_SIZE.to_string());
    a.gives(&format!("open f size r; pread f {} 1", MAX_FILE_SIZE - 1), r"\x00");
    a.gives("seek f hole 0", "16384");

    let ancient = |attrs: &mut Attrs| {
        attrs.mtime = Time { secs: i64::MAX, nanos: 999_999_999 };
        (attrs.atime.secs, attrs.ctime.secs) = (i64::MIN, i64::MIN);
    };
    v.gives(found("time", ancient), "cat time; stat time mtime", "9223372036854775807 999999999");
    v.gives(found("links", |attrs| attrs.nlink = u32::MAX), "stat links links", "4294967295");
    a.run("unlink links");
    v.gives(found("d", |attrs| attrs.nlink = 0), "stat d links", "0");
    a.run("rmdir d");

    let invalid = |attrs: &mut Attrs| attrs.uid = PrincipalId::numbered(u32::MAX);
    v.gives(found("owner", invalid), "stat owner owner", "2134900735 0");
    let last = |attrs: &mut Attrs| {
        (attrs.ino, attrs.version) = (Ino(u64::MAX), Version(u64::MAX));
        attrs.generation = Generation(u64::MAX);
    };
    v.gives(found("number", last), "stat number ino", &u64::MAX.to_string());
    a.fails("cat number", "ESTALE");
    v.finish();
}

fn an_inode_never_changes_its_type(t: &Test) {
    let v = t.victim("put f text; link f g; mkdir d", PLAIN);
    let a = v.probe();
    a.run("open f f r; open d d r");
    for kind in [Kind::Directory, Kind::Symlink, Kind::BlockDevice] {
        v.fails(found("g", move |attrs| attrs.kind = kind), "stat g type", "EIO");
        a.gives("fstat f type", "RegularFile");
    }
    let into_a_file = Exchange::lie(|x| {
        matches!(x.request, Request::SetAttrs { .. })
            .then(|| x.change_inode(|a| a.kind = Kind::File))?
    });
    v.fails(into_a_file, "chmod d 700", "EIO");
    a.gives("fstat d type", "Directory");

    let made_a_fifo = Exchange::lie(|x| {
        matches!(x.request, Request::Create { .. })
            .then(|| x.change_inode(|a| a.kind = Kind::Fifo))?;
        x.facts.retain(|fact| !matches!(fact, Fact::Empty { .. }));
        Some(())
    });
    v.fails(made_a_fifo, "mkdir d/new", "EPROTO");
    a.gives("pread f 0 9", "text");
    v.finish();
}

fn a_reply_of_the_wrong_type_gives_an_error(t: &Test) {
    let prepare = "put f text; put gone x; symlink f link; setxattr f user.a b; mkdir d";
    // With `dirsync` no change is deferred, so each has a reply.
    let v = t.victim(prepare, &format!("{PLAIN},dirsync"));
    type Asks = fn(&Request<'_>) -> bool;
    let cases: [(Asks, &str); 9] = [
        (|r| matches!(r, Request::Lookup { .. }), "stat f size"),
        (|r| matches!(r, Request::GetAttrs { .. }), "stat . size"),
        (|r| matches!(r, Request::List { .. }), "ls d"),
        (|r| matches!(r, Request::ReadLink { .. }), "readlink link"),
        (|r| matches!(r, Request::GetXattrs { .. }), "getxattr f user.a"),
        (|r| matches!(r, Request::Remove { .. }), "unlink gone"),
        (|r| matches!(r, Request::Create { .. }), "mkdir new"),
        (|r| matches!(r, Request::SetLock { .. }), "open f f r; lock flock f shared"),
        (|r| matches!(r, Request::Acquire { .. }), "append f more"),
    ];
    for (asks, line) in cases {
        let count = move |x: &mut Exchange<'_>| {
            asks(&x.request).then(|| x.outcome = Outcome::Count { count: 1 })
        };
        v.fails(Exchange::lie(count), line, "EIO");
    }

    let no_grant = Exchange::lie(|x| {
        let acquires = matches!(x.request, Request::Acquire { .. });
        acquires.then(|| x.facts.retain(|fact| !matches!(fact, Fact::Granted { .. })))
    });
    v.fails(no_grant, "append f more", "EIO");
    let unasked_grant = Exchange::lie(|x| {
        let (Outcome::Inode { ino }, true) = (x.outcome, x.looks_up("d")) else { return None };
        x.facts.push(Fact::Granted { ino, grant: Grant::Write, write: Default::default() });
        Some(())
    });
    v.fails(unasked_grant, "stat d type", "EIO");
    v.probe().gives("append f _more; cat f", "text_more");
    v.finish();
}

fn wrong_links_contents_and_extended_attributes_never_reach_a_program(t: &Test) {
    let v = t.victim(
        "put f text; symlink f link; setxattr f user.a b; put g x; setacl g access 7",
        PLAIN,
    );
    let bytes = |bytes: &'static [u8]| {
        Exchange::lie(move |x| {
            matches!(x.outcome, Outcome::Bytes { .. }).then(|| x.outcome = Outcome::Bytes { bytes })
        })
    };
    for target in [&b""[..], b"a\0b", &[b'a'; MAX_PATH + 1]] {
        v.fails(bytes(target), "readlink link", "EPROTO");
    }
    v.fails(bytes(&[b'a'; MAX_INLINE + 1]), "cat f", "EPROTO");
    v.probe().gives("cat link", "text");

    let xattrs = |xattrs: &'static [Xattr<'static>]| {
        Exchange::lie(move |x| {
            let lie = Outcome::Xattrs { xattrs: List::new(xattrs) };
            matches!(x.outcome, Outcome::Xattrs { .. }).then(|| x.outcome = lie)
        })
    };
    let names = &[
        Xattr { name: b"", value: b"" },
        Xattr { name: b"user.a\0user.b", value: b"" },
        Xattr { name: &[b'u'; MAX_XATTR_NAME + 1], value: b"" },
        Xattr { name: b"user.fine", value: b"" },
    ];
    v.gives(xattrs(names), "listxattr f", "user.fine");
    let acl = &[Xattr { name: b"system.posix_acl_access", value: b"\xff\xff\xff\xff" }];
    v.fails(xattrs(acl), "getxattr g system.posix_acl_access", "EPROTO");
    v.finish();
}

fn inode_numbers_that_are_in_use_are_not_used_again(t: &Test) {
    let v = t.victim("put f text; mkdir d", PLAIN);
    let first = Ino(v.probe().number("open f f r; fstat f ino"));
    let reserve: Lie = Box::new(move |passing| {
        let notice = decode(&passing.reply.body).ok().filter(|_| passing.request.is_empty());
        let Some(Notice::Reserved { count: 1.., bytes, .. }) = notice else { return None };
        let lie = Notice::Reserved { first, count: 1, bytes };
        Some(Frame::new(RequestId::NONE, &lie).bytes())
    });
    v.gives(reserve, "repeat 4 mkdir d/{}; stat d/{} type", "Directory");
    v.probe().gives("fstat f type; pread f 0 9", "text");
    v.finish();
}
