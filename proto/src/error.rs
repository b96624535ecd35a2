//! Why a server refused a request.

macro_rules! errors {
    ($($tag:literal => $variant:ident, $errno:literal, $text:literal;)*) => {
        wire_enum! {
            /// Why a server refused a request.
            #[derive(Eq)]
            pub enum Error {
                $(#[doc = $text] $tag => $variant,)*
            }
        }

        impl Error {
            /// The Linux error number that a program sees.
            pub const fn errno(self) -> i32 {
                match self {
                    $(Self::$variant => $errno,)*
                }
            }

            /// The cause in words.
            pub const fn text(self) -> &'static str {
                match self {
                    $(Self::$variant => $text,)*
                }
            }
        }
    };
}

errors! {
    1 => NotPermitted, 1, "operation not permitted";
    2 => NotFound, 2, "no such file or directory";
    3 => Io, 5, "the server's store failed";
    4 => Denied, 13, "permission denied";
    5 => Exists, 17, "file exists";
    6 => NotDirectory, 20, "not a directory";
    7 => IsDirectory, 21, "is a directory";
    8 => Invalid, 22, "invalid request";
    9 => TooMany, 23, "too many mounts, inodes or requests in use";
    10 => FileTooBig, 27, "file too large";
    11 => NoSpace, 28, "no space left";
    12 => ReadOnly, 30, "the credential is read-only";
    13 => TooManyLinks, 31, "too many links";
    14 => Deadlock, 35, "waiting for the lock would deadlock";
    15 => NameTooLong, 36, "name too long";
    16 => NoLocks, 37, "too many locks";
    17 => NotEmpty, 39, "directory not empty";
    18 => NoAttribute, 61, "no such extended attribute";
    19 => Stale, 116, "the inode is gone, or the name now leads elsewhere";
    20 => Revoked, 5, "the grant was taken away";
    21 => NoData, 6, "no data beyond that offset";
    22 => Boundary, 16, "a pinned directory is in the way";
    23 => CrossRank, 18, "the names are on different metadata servers";
    24 => NoRank, 19, "no server has that rank";
    32 => Restored, 116, "this mount must be made again, since a backup has been restored";
}

impl core::fmt::Display for Error {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        f.write_str(self.text())
    }
}

impl core::error::Error for Error {}
