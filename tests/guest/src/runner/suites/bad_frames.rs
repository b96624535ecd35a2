//! A server whose messages have wrong lengths, come unasked, or are damaged at random.

use super::conformance::seed;
use super::false_replies::PLAIN;
use crate::mock::{Exchange, Frame, Lie};
use crate::prelude::*;
use kinfs_proto::limits::{MAX_BODY, MAX_IO, MAX_SHORT_BODY};
use kinfs_proto::meta::{Fact, Notice, Outcome, Request, Rights};
use kinfs_proto::{data, Header, Ino, Kind, NameHash, RequestId};

suite!(ALL:
    fields_that_a_later_release_has_added_to_a_reply_are_skipped,
    a_reply_of_the_wrong_length_gives_an_error,
    a_broken_header_or_a_reply_that_nobody_asked_for_costs_only_the_connection,
    a_server_that_never_makes_sense_leaves_waits_killable_and_the_mount_removable,
    notices_about_unknown_things_harm_nothing,
    wrong_replies_about_contents_give_an_error_and_no_wrong_byte,
    a_senseless_greeting_fails_the_mount,
    random_damage_hangs_and_crashes_nothing,
);

type Rewrite = fn(Frame) -> Vec<u8>;

/// Rewrites the reply to each lookup of `name`.
fn lookup(name: String, rewrite: impl Fn(Frame) -> Vec<u8> + Send + 'static) -> Lie {
    Box::new(move |passing| passing.meta()?.looks_up(&name).then(|| rewrite(passing.reply.clone())))
}

fn fields_that_a_later_release_has_added_to_a_reply_are_skipped(t: &Test) {
    let v = t.victim("put f text", PLAIN);
    let grow = |mut frame: Frame| {
        // The tail of the outcome, which is behind its inode, and then that of the whole reply.
        frame.body.splice(9..10, [3, 7, 7, 7]);
        frame.body.resize(MAX_BODY, 7);
        frame.bytes()
    };
    v.gives(lookup("f".into(), grow), "stat f size", "4");
    v.finish();
}

fn a_reply_of_the_wrong_length_gives_an_error(t: &Test) {
    let v = t.victim("put f text", PLAIN);
    let changes: [fn(&mut Frame); 6] = [
        |frame| frame.body.clear(),
        |frame| _ = frame.body.pop(),
        |frame| frame.payload.push(0),
        // The type of the outcome, the length of its tail, and the number of facts.
        |frame| frame.body[0] = u8::MAX,
        |frame| frame.body[9..14].fill(u8::MAX),
        |frame| frame.body[10..14].fill(u8::MAX),
    ];
    for change in changes {
        let rewrite = move |mut frame| {
            change(&mut frame);
            frame.bytes()
        };
        v.fails(lookup("f".into(), rewrite), "stat f size", "EIO");
    }
    v.probe().gives("cat f", "text");
    v.finish();
}

/// Ways to corrupt a stream that no request can be blamed for.
const STRAYS: [Rewrite; 6] = [
    |frame| frame.bytes_under(Header { body: MAX_BODY as u32 + 1, ..frame.header() }),
    |frame| frame.bytes_under(Header { payload: u32::MAX, ..frame.header() }),
    |frame| Frame { id: RequestId(u64::MAX), ..frame }.bytes(),
    // In the right slot, for a request that is still to come.
    |frame| Frame { id: RequestId::new(1 << 40, frame.id.slot()), ..frame }.bytes(),
    |frame| Frame { id: RequestId::NONE, ..frame }.bytes(),
    |frame| frame.bytes().repeat(2),
];

fn a_broken_header_or_a_reply_that_nobody_asked_for_costs_only_the_connection(t: &Test) {
    let v = t.victim(&format!("repeat {} fill {{}} 20K {{}}", STRAYS.len()), PLAIN);
    for (n, stray) in STRAYS.into_iter().enumerate() {
        v.recovers(lookup(n.to_string(), stray), &format!("stat {n} size"), "20480");
        let read: Lie =
            Box::new(move |passing| passing.data().map(|_| stray(passing.reply.clone())));
        v.recovers(read, &format!("verify {n} 20K {n}"), "");
    }
    let expected = 2 * STRAYS.len() as u64;
    t.until("each has cost one", || t.counters_of(1, &v.point)["reconnects"] == expected);
    v.finish();
}

fn a_server_that_never_makes_sense_leaves_waits_killable_and_the_mount_removable(t: &Test) {
    let mut v = t.victim("put f text", PLAIN);
    v.probe();
    v.mock.tell(Some(lookup("f".into(), STRAYS[0])));
    v.probe().start("stat f size");
    t.until("it has been asked again", || v.mock.told() > 1);
    v.kill();
    t.on(1, &format!("umount -f {}", v.point));
}

fn notices_about_unknown_things_harm_nothing(t: &Test) {
    let v = t.victim("repeat 8 put {} text", PLAIN);
    let root = Ino(v.probe().number("stat . ino"));
    let about = |ino| {
        vec![
            Notice::Invalidate { ino, rights: Rights::ALL, name: Some(NameHash(u64::MAX)) },
            Notice::Revoked { ino },
            Notice::LockFreed { ino },
            Notice::LocksLost { ino },
            Notice::Recall { ino },
            Notice::Gone { ino },
        ]
    };
    let bursts = [
        about(Ino(0)),
        about(Ino(u64::MAX)),
        about(root),
        (1 << 40..).take(2000).map(|ino| Notice::Recall { ino: Ino(ino) }).collect(),
        vec![Notice::Trim { count: u32::MAX }, Notice::RecallDelegation { term: u32::MAX }],
        vec![Notice::Applied { upto: u64::MAX }],
        vec![Notice::Reserved { first: Ino(u64::MAX), count: u32::MAX, bytes: u32::MAX }],
        vec![Notice::Reserved { first: Ino(0), count: 1, bytes: 0 }],
    ];
    for (n, notices) in bursts.into_iter().enumerate() {
        let burst: Vec<_> =
            notices.iter().flat_map(|notice| Frame::new(RequestId::NONE, notice).bytes()).collect();
        let before = move |frame: Frame| [&burst[..], &frame.bytes()].concat();
        v.recovers(lookup(n.to_string(), before), &format!("cat {n}"), "text");
    }
    v.finish();
}

fn wrong_replies_about_contents_give_an_error_and_no_wrong_byte(t: &Test) {
    let v = t.victim("fill f 20K 1; fill g 20K 1", PLAIN);
    let data = |change: fn(&mut Frame)| -> Lie {
        Box::new(move |passing| {
            let mut frame = passing.data().map(|_| passing.reply.clone())?;
            change(&mut frame);
            Some(frame.bytes())
        })
    };
    let reads: [fn(&mut Frame); 4] = [
        |frame| frame.payload.resize(MAX_IO, b'!'),
        |frame| frame.body.clear(),
        |frame| frame.body = Frame::new(frame.id, &data::Reply::Done).body,
        |frame| *frame = Frame::new(frame.id, &data::Reply::Accepted { allocated: 0 }),
    ];
    for change in reads {
        v.fails(data(change), "verify f 20K 1", "EIO");
    }
    v.fails(data(|frame| frame.payload.push(b'!')), "verify f 20K 1 direct", "EIO");
    v.probe().run("verify f 20K 1");
    // A later release may add fields to a reply.
    v.gives(data(|frame| frame.body.resize(MAX_SHORT_BODY, 7)), "verify f 20K 1 direct", "");
    // What a payload lacks is zeros, and not what was in the page before.
    v.gives(data(|frame| frame.payload.clear()), "open g g r; pread g 8K 2", r"\x00\x00");

    let writes: [fn(&mut Frame); 2] =
        [|frame| frame.payload.push(0), |frame| *frame = Frame::new(frame.id, &data::Reply::Data)];
    for change in writes {
        v.fails(data(change), "open w g w; pwrite w 0 x; fsync w", "EIO");
    }
    let far = |f: &mut Frame| *f = Frame::new(f.id, &data::Reply::Offset { offset: u64::MAX });
    v.gives(data(far), "open f f r; seek f hole 0", "20480");
    v.finish();
}

fn a_senseless_greeting_fails_the_mount(t: &Test) {
    let v = t.victim("put f text", PLAIN);
    let changes: [fn(&mut Exchange<'_>); 4] = [
        |x| x.outcome = Outcome::Done,
        |x| x.facts.clear(),
        |x| {
            if let Outcome::Attached { session } = &mut x.outcome {
                session.lease_ms = 0;
            }
        },
        |x| {
            if let [Fact::Inode { attrs, .. }] = &mut x.facts[..] {
                attrs.kind = Kind::Symlink;
            }
        },
    ];
    let source = format!("{}:/{}", v.mock.address, t.name);
    let mount = format!("mount -t kinfs {source} /mnt -o credential={CREDENTIAL},peers=off");
    for change in changes {
        let greeting = move |x: &mut Exchange<'_>| {
            matches!(x.request, Request::Attach { root: None, .. }).then(|| change(x))
        };
        v.mock.tell(Some(Exchange::lie(greeting)));
        let (output, mounted) = t.execute(Place::Guest(1), &mount, "");
        assert!(!mounted && output.starts_with("mount.kinfs: ") && v.mock.told() == 1);
    }
    v.finish();
}

/// Damages one message in `odds`. Its length stays true, or the module would only wait for more.
fn damage(seed: u64, odds: u32) -> Lie {
    let mut rng = fastrand::Rng::with_seed(seed);
    Box::new(move |passing| {
        let mut frame = Some(passing.reply.clone()).filter(|_| rng.u32(..odds) == 0)?;
        let (at, body) = (rng.usize(..frame.body.len()), &mut frame.body);
        match rng.u8(..8) {
            0..=3 => body[at] ^= 1 << rng.u8(..8),
            4 => body[at] = rng.u8(..8),
            5 => body.iter_mut().skip(at).take(8).for_each(|byte| *byte = u8::MAX),
            6 => body.iter_mut().skip(at).take(8).for_each(|byte| *byte = 0),
            _ => body.truncate(at),
        }
        Some(frame.bytes())
    })
}

/// Calls that end whatever a file's size is said to be.
const CALLS: [&str; 14] = [
    "stat d/{}/f size",
    "ls d/{}",
    "open f d/{}/f r; pread f 0 9",
    "open l d/{}/large r; pread l 8K 9; seek l hole 0",
    "readlink d/{}/link",
    "listxattr d/{}/f",
    "chmod d/{}/f 600",
    "open w d/{}/f rw; pwrite w 2 new; fsync w",
    "open w d/{}/large rw; pwrite w 30K new; ftruncate w 25K; close w",
    "open k d/{}/f r; trylock flock k shared; getlock posix k exclusive",
    "mkdirs d/{}/a/b; symlink f d/{}/a/s; link d/{}/f d/{}/a/h",
    "rename d/{}/a d/{}/c; rmtree d/{}/c",
    "put d/{}/new text; unlink d/{}/new",
    "free d/{}",
];

fn random_damage_hangs_and_crashes_nothing(t: &Test) {
    let (seed, rounds) = (seed(), 8 * t.scale);
    println!("    KINFS_SEED={seed}");
    let prepare = format!(
        "repeat {rounds} mkdirs d/{{}}; put d/{{}}/f text; setxattr d/{{}}/f user.a b; \
         fill d/{{}}/large 20K 1; symlink f d/{{}}/link"
    );
    let v = t.victim(&prepare, ",nodev");
    v.mock.tell(Some(damage(seed, 4)));
    // The probe starts outside the mount, whose root may be refused.
    let mut a = t.probe_in(1, "/");
    for round in 0..rounds {
        for call in CALLS {
            a.start(&call.replace("d/{}", &format!("{}/d/{round}", v.point)));
            // Any result can be right: a changed byte may make another truth, or a wait for ever.
            if a.answer_by(Instant::now() + Duration::from_secs(2)).is_none() {
                a.kill();
                a = t.probe_in(1, "/");
            }
        }
    }
    assert!(v.mock.told() > 0, "nothing was damaged");
    a.kill();
    t.on(1, &format!("umount -f {}", v.point));
    // The lies have misled only that mount.
    t.probe(1).gives("put after fine; cat after", "fine");
}
