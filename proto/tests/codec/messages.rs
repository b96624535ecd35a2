//! Random messages. The compiler checks the fields, and the tests check that no variant is missing.

use crate::arbitrary::{Arbitrary, Gen};
use kinfs_proto::{data, explain, hello, meta, peer, principal, upcall};
use kinfs_proto::{
    Attrs, ClientId, Error, Generation, HashKey, Header, Ino, Kind, NameHash, Policy, Position,
    PrincipalId, RequestId, Version,
};

macro_rules! newtypes {
    ($($type:ty),* $(,)?) => {$(
        impl Arbitrary for $type {
            fn arbitrary(gen: &mut Gen) -> Self {
                Self(Arbitrary::arbitrary(gen))
            }
        }
    )*};
}

macro_rules! structs {
    ($($type:ty { $($field:ident)* })*) => {$(
        impl Arbitrary for $type {
            fn arbitrary(gen: &mut Gen) -> Self {
                Self { $($field: Arbitrary::arbitrary(gen)),* }
            }
        }
    )*};
}

macro_rules! enums {
    ($($type:ty { $($variant:ident $(($($field:ident)*))?)* })*) => {$(
        impl Arbitrary for $type {
            fn arbitrary(gen: &mut Gen) -> Self {
                let makers: &[fn(&mut Gen) -> Self] = &[
                    $(|_gen| Self::$variant { $($($field: Arbitrary::arbitrary(_gen)),*)? }),*
                ];
                makers[gen.below(makers.len())](gen)
            }
        }
    )*};
}

newtypes! {
    data::Mac, Ino, Version, Generation, ClientId, Position, RequestId, PrincipalId, NameHash,
    kinfs_proto::AccessDigest, peer::Ip, peer::PageSet, kinfs_proto::Ranks,
}

structs! {
    Attrs {
        ino version generation kind mode uid gid flags xattrs policy rdev nlink size allocated inline
        atime mtime ctime btime
    }
    data::Ticket { ino generation mac stored }
    explain::ClaimEntry<'static> { client host claim }
    explain::Explanation<'static> {
        kind version generation policy cache_mode reason holders notified claims unlisted
    }
    explain::Cached { status bytes generation dirty mapped }
    explain::Insight<'static> { ino client rank cached explanation }
    Header { body payload id }
    hello::Hello { magic version features channel client shard boot }
    hello::Boot { id host_name address }
    meta::Place<'static> { dir name }
    meta::Xattr<'static> { name value }
    meta::NewInode<'static> { kind mode uid gid rdev target xattrs }
    meta::Changes { mode uid gid flags policy atime mtime }
    meta::Written { size allocated mtime ctime }
    meta::Lock { class mode owner pid start end }
    meta::Session { root lease_ms key incarnation resumed applied delegation_revoked read_only root_squash peer_epoch ranks transfers }
    meta::Target { ino kind }
    meta::Entry<'static> { name target }
    meta::Reply<'static> { outcome facts clock }
    meta::Anchor { root incarnation }
    meta::Caller { root now checked }
    principal::Renaming<'static> { old new }
    meta::Kept { ino grant generation locks }
    meta::HeldName { dir hash }
    meta::Accessed { ino version atime }
    HashKey { k0 k1 }
    kinfs_proto::Features { supported required }
    peer::Peer { client host ip port }
    peer::PeerHint { peer ticket earlier }
    peer::Opened { ino generation }
    peer::PeerStats { file holder asked got }
    peer::Fetch { ticket offset len wanted waits_for_peers region }
    upcall::Upcall<'static> { version id features wire_features question }
    upcall::Downcall<'static> { id answer }
}

enums! {
    Kind { File Directory Symlink Fifo Socket CharDevice BlockDevice }
    Policy { Adaptive Notify Revalidate }
    data::Request {
        Read(ticket offset len) Write(ticket offset sync) Sync(ticket) Space
        Punch(ticket offset len) Allocate(ticket offset len) Seek(ticket offset hole)
        Copy(from from_offset to to_offset len) Cut(ino size fence stored) Remove(ino) Put(ino)
        Reserve(bytes) Extent(ticket offset) Promise(rank held needed wanted)
    }
    data::Reply {
        Failed(error) Done Data Accepted(allocated) Space(total free) Offset(offset) Synced(allocated)
        Extent(start end) Promised(bytes)
    }
    Error {
        NotPermitted NotFound Io Denied Exists NotDirectory IsDirectory Invalid TooMany FileTooBig
        NoSpace ReadOnly TooManyLinks Deadlock NameTooLong NoLocks NotEmpty NoAttribute Stale
        Revoked NoData Restored Boundary CrossRank NoRank
    }
    explain::Reason {
        Pinned Configured Quiet Watched(reads misses) Outpaced(reads misses) Storm Shared(writers)
    }
    explain::Claim { Grant(grant recalled) Delegation Lock(lock waiting) }
    hello::Channel { Meta Data ClearData Revocations Backup Control }
    hello::Denial { Revoked Expired Crowded }
    hello::Welcome<'static> { Refused(reason) Accepted(iod shares clock features) Peer(clear features) Denied(denial reason) Elsewhere(address) }
    meta::RenameMode { Replace NoReplace Exchange }
    meta::XattrMode { Any MustBeNew MustExist }
    meta::LockClass { Range Whole }
    meta::LockMode { Unlocked Shared Exclusive }
    meta::Notice {
        Invalidate(ino rights name) Recall(ino) Revoked(ino) Gone(ino) Trim(count) LockFreed(ino)
        LocksLost(ino) RecallDelegation(term) Applied(upto) Reserved(first count bytes) PeerHint(hint)
        PeerEpoch(epoch) Moved(ino rank) Promised(bytes) NotPromised(error) SpaceShort
        Changed(attrs read) Renamed
    }
    meta::Fact<'static> {
        Inode(attrs rights cache_mode exact read) Current(ino rights cache_mode exact)
        Name(place target held) Empty(dir) Granted(ino grant write) Ticket(ino write)
        Delegated(term inodes) Contents(ino generation bytes) PeerHint(hint)
    }
    meta::Outcome<'static> {
        Failed(error) Done Attached(session) Inode(ino) Exists(ino) Absent
        Entries(entries next held) Bytes(bytes) Xattrs(xattrs) Located(place) Count(count) PrincipalId(principal)
        Conflict(lock) Fragments(from next entries) Elsewhere(rank) Pinned(ino rank)
    }
    meta::Request<'static> {
        Attach(path root) Keep(inodes) Ready Renew Detach Ack(seen)
        GiveBack(seen inodes names accessed) Batch(first changes) ReturnDelegation Lookup(place)
        GetAttrs(ino version status contents hits) List(dir from to) ReadLink(ino) GetXattrs(ino)
        Locate(dir) Open(ino) CountInodes Intern(realm name) NameOf(realm principal)
        Create(caller place inode write)
        CreateUnnamed(caller dir inode) Link(caller place ino) Remove(caller place ino directory)
        Rename(caller from to moved replaced mode) SetAttrs(caller ino changes)
        SetXattr(caller ino name value mode permissions) Acquire(ino grant) Publish(ino written)
        Truncate(ino written) Release(ino written writing) SetLock(ino lock wait) TestLock(ino lock)
        CancelWait(ino lock) Walk(place rest) Prefetch(dir at most) ReadInline(ino ahead) Spill(ino)
        Offer(key port clear) Report(opened peer_stats) Trace(inodes) Pin(dir rank) Above(rank)
        Explain(ino) Promise(held needed wanted) Follow(ino access size)
        ListPrincipals(realm page) RenamePrincipal(realm renaming)
    }
    meta::Deferred<'static> {
        Create(now place inode write ino) Link(now place ino) Remove(now place ino directory)
        Rename(now from to moved replaced) SetAttrs(now ino changes) Release(ino written writing)
        Fill(ino offset bytes)
    }
    meta::Grant { Read Write }
    meta::CacheMode { Notify Revalidate Shared }
    peer::Request { Fetch(fetch) Rdma }
    peer::Reply { Pages(sent waited_ms) Listening(port token) NoRdma }
    upcall::Realm { User Group }
    upcall::Question<'static> {
        Connect(server credential channel client shard) NameOf(realm id) IdOf(realm name)
        Call(peer credential clear client) Listen(ip credential clear client) Accept(client)
        Leave(client)
    }
    upcall::Answer<'static> {
        Failed(errno reason) Connected(fd iod shares local features helper_features) Name(name) Id(id) Unknown Peer(fd host clear features)
        Listening(port)
    }
}
