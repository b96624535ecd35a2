//! Declares a type together with its encoding, so that the two cannot drift apart.

/// A number with a meaning of its own.
#[macro_export]
macro_rules! wire_newtype {
    ($(#[$meta:meta])* pub struct $name:ident($inner:ty);) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub $inner);

        impl<'a> $crate::Wire<'a> for $name {
            fn put(&self, out: &mut $crate::Writer<'_>) {
                $crate::Wire::put(&self.0, out);
            }

            fn take(input: &mut $crate::Reader<'a>) -> Result<Self, $crate::Malformed> {
                $crate::Wire::take(input).map(Self)
            }
        }
    };
}

/// A set of named bits in one byte. Unknown bits do not decode.
macro_rules! wire_flags {
    ($(#[$meta:meta])* pub struct $name:ident { $($(#[$doc:meta])* $flag:ident = $bit:expr,)* }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        pub struct $name(u8);

        impl $name {
            /// The empty set.
            pub const NONE: Self = Self(0);
            /// Every bit.
            pub const ALL: Self = Self(0 $(| $bit)*);
            $($(#[$doc])* pub const $flag: Self = Self($bit);)*

            /// Whether all of `other` is in this set.
            pub const fn contains(self, other: Self) -> bool {
                self.0 & other.0 == other.0
            }

            /// Whether any of `other` is in this set.
            pub const fn intersects(self, other: Self) -> bool {
                self.0 & other.0 != 0
            }

            /// This set less `other`.
            pub const fn without(self, other: Self) -> Self {
                Self(self.0 & !other.0)
            }
        }

        impl core::ops::BitOr for $name {
            type Output = Self;

            fn bitor(self, other: Self) -> Self {
                Self(self.0 | other.0)
            }
        }

        impl core::ops::BitAnd for $name {
            type Output = Self;

            fn bitand(self, other: Self) -> Self {
                Self(self.0 & other.0)
            }
        }

        impl<'a> $crate::Wire<'a> for $name {
            fn put(&self, out: &mut $crate::Writer<'_>) {
                $crate::Wire::put(&self.0, out);
            }

            fn take(input: &mut $crate::Reader<'a>) -> Result<Self, $crate::Malformed> {
                let bits = Self($crate::Wire::take(input)?);
                Self::ALL.contains(bits).then_some(bits).ok_or($crate::Malformed)
            }
        }
    };
}

/// A record: its fields in order, with nothing between them.
#[macro_export]
macro_rules! wire_struct {
    (
        $(#[$meta:meta])*
        pub struct $name:ident $(<$life:lifetime>)? {
            $($(#[$doc:meta])* pub $field:ident: $type:ty,)*
        }
    ) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq)]
        pub struct $name $(<$life>)? {
            $($(#[$doc])* pub $field: $type,)*
        }

        impl<'w $(: $life, $life: 'w)?> $crate::Wire<'w> for $name $(<$life>)? {
            fn put(&self, out: &mut $crate::Writer<'_>) {
                $($crate::Wire::put(&self.$field, out);)*
            }

            fn take(input: &mut $crate::Reader<'w>) -> Result<Self, $crate::Malformed> {
                Ok(Self { $($field: $crate::Wire::take(input)?,)* })
            }
        }
    };
}

/// A choice: one byte for the tag, then the variant's fields. Tags are never reused.
#[macro_export]
macro_rules! wire_enum {
    (
        $(#[$meta:meta])*
        pub enum $name:ident $(<$life:lifetime>)? {
            $($(#[$doc:meta])* $tag:literal => $variant:ident $({ $($field:ident: $type:ty),* $(,)? })?,)*
        }
    ) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq)]
        // A variant's comment covers its fields, and nothing here may be boxed.
        #[allow(missing_docs, clippy::large_enum_variant)]
        pub enum $name $(<$life>)? {
            $($(#[$doc])* $variant $({ $($field: $type),* })?,)*
        }

        impl<'w $(: $life, $life: 'w)?> $crate::Wire<'w> for $name $(<$life>)? {
            fn put(&self, out: &mut $crate::Writer<'_>) {
                match self {
                    $(Self::$variant $({ $($field),* })? => {
                        out.bytes(&[$tag]);
                        $($($crate::Wire::put($field, out);)*)?
                    })*
                }
            }

            fn take(input: &mut $crate::Reader<'w>) -> Result<Self, $crate::Malformed> {
                match <u8 as $crate::Wire>::take(input)? {
                    $($tag => Ok(Self::$variant $({ $($field: $crate::Wire::take(input)?),* })?),)*
                    _ => Err($crate::Malformed),
                }
            }
        }
    };
}
