//! Stands in for what `kmod/options.rs` uses of the crate `sys`.

pub mod prelude {
    pub use std::format_args as fmt;

    #[derive(Debug)]
    pub struct Error;
    pub const EINVAL: Error = Error;
    pub type Result<T = ()> = std::result::Result<T, Error>;
}

pub mod memory {
    pub type Bytes = Vec<u8>;

    pub fn copied(source: &[u8]) -> super::prelude::Result<Bytes> {
        Ok(source.into())
    }
}

pub mod context {
    use super::prelude::Error;
    use std::fmt::Arguments;

    /// The source.
    pub struct Context(pub Option<Vec<u8>>);

    impl Context {
        pub fn source(&self) -> Option<&[u8]> {
            self.0.as_deref()
        }

        /// The reason may go to the kernel's log, so it must not bring the input's own bytes.
        pub fn fail(&self, error: Error, reason: Arguments<'_>) -> Error {
            let reason = reason.to_string();
            assert!(reason.bytes().all(|byte| matches!(byte, b' '..=b'~')), "{reason}");
            error
        }
    }

    #[derive(Default)]
    pub struct SeqFile(pub String);

    impl SeqFile {
        pub fn print(&mut self, text: Arguments<'_>) {
            self.0 += &text.to_string();
        }

        pub fn escaped(&mut self, value: &[u8]) {
            value.iter().for_each(|byte| self.print(format_args!("\\{byte:03o}")));
        }
    }

    /// Undoes [`SeqFile::escaped`], and leaves any other value as it is.
    pub fn unescape(value: &[u8]) -> Vec<u8> {
        let octal = |digits: &[u8]| digits.iter().fold(0, |byte, digit| byte * 8 + (digit - b'0'));
        match value {
            [b'\\', ..] => value.chunks(4).map(|escape| octal(&escape[1..])).collect(),
            _ => value.into(),
        }
    }
}
