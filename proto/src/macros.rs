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

            /// The flags as they are encoded.
            pub const fn bits(self) -> u8 {
                self.0
            }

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

/// Declares a struct whose encoding is its fields in order, with nothing between them.
///
/// A struct that may grow names its [`Tail`](crate::Tail) after a colon. A later release then adds
/// its fields at the end of a second block, and never to the first:
///
/// ```text
/// pub struct Example: Nested { pub first: u64, } + { pub added: Option<u64>, }
/// ```
#[macro_export]
macro_rules! wire_struct {
    (
        $(#[$meta:meta])*
        pub struct $name:ident $(<$life:lifetime>)? $(: $tail:ident)? {
            $($(#[$doc:meta])* pub $field:ident: $type:ty,)*
        } $(+ {
            $($(#[$added_doc:meta])* pub $added:ident: $added_type:ty,)+
        })?
    ) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq)]
        pub struct $name $(<$life>)? {
            $($(#[$doc])* pub $field: $type,)*
            $($($(#[$added_doc])* pub $added: $added_type,)+)?
        }

        impl<'w $(: $life, $life: 'w)?> $crate::Wire<'w> for $name $(<$life>)? {
            fn put(&self, out: &mut $crate::Writer<'_>) {
                let [tail, ..] = [$($crate::Tail::$tail,)? $crate::Tail::Fixed];
                $($crate::Wire::put(&self.$field, out);)*
                tail.put(out, |_out| { $($($crate::Wire::put(&self.$added, _out);)+)? });
            }

            fn take(input: &mut $crate::Reader<'w>) -> Result<Self, $crate::Malformed> {
                let [tail, ..] = [$($crate::Tail::$tail,)? $crate::Tail::Fixed];
                $(let $field = $crate::Wire::take(input)?;)*
                let mut _added = tail.take(input)?;
                Ok(Self { $($field,)* $($($added: _added.next_or_default()?,)+)? })
            }
        }
    };
}

/// Declares an enum whose encoding is one byte for the tag, and then the variant's fields.
///
/// A tag is never reused, and an unknown one does not decode. If the enum names a
/// [`Tail`](crate::Tail), each variant has one, and grows as a [`wire_struct`] does:
///
/// ```text
/// pub enum Example: TopLevel { 1 => Read { first: u64 } + { added: bool }, }
/// ```
#[macro_export]
macro_rules! wire_enum {
    (
        $(#[$meta:meta])*
        pub enum $name:ident $(<$life:lifetime>)? $(: $tail:ident)? {
            $(
                $(#[$doc:meta])*
                $tag:literal => $variant:ident $(
                    { $($field:ident: $type:ty),* $(,)? }
                    $(+ { $($added:ident: $added_type:ty),+ $(,)? })?
                )?,
            )*
        }
    ) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq)]
        // A variant's comment covers its fields, and nothing here may be boxed.
        #[allow(missing_docs, clippy::large_enum_variant)]
        pub enum $name $(<$life>)? {
            $($(#[$doc])* $variant $({ $($field: $type,)* $($($added: $added_type,)+)? })?,)*
        }

        impl $(<$life>)? $name $(<$life>)? {
            /// The name of the variant, for traces.
            pub const fn variant_name(&self) -> &'static str {
                match self {
                    $(Self::$variant { .. } => stringify!($variant),)*
                }
            }
        }

        impl<'w $(: $life, $life: 'w)?> $crate::Wire<'w> for $name $(<$life>)? {
            fn put(&self, out: &mut $crate::Writer<'_>) {
                let [tail, ..] = [$($crate::Tail::$tail,)? $crate::Tail::Fixed];
                match self {
                    $(Self::$variant $({ $($field,)* $($($added,)+)? })? => {
                        out.bytes(&[$tag]);
                        $($($crate::Wire::put($field, out);)*)?
                        tail.put(out, |_out| { $($($($crate::Wire::put($added, _out);)+)?)? });
                    })*
                }
            }

            fn take(input: &mut $crate::Reader<'w>) -> Result<Self, $crate::Malformed> {
                let [tail, ..] = [$($crate::Tail::$tail,)? $crate::Tail::Fixed];
                match <u8 as $crate::Wire>::take(input)? {
                    $($tag => {
                        $($(let $field = $crate::Wire::take(input)?;)*)?
                        let mut _added = tail.take(input)?;
                        Ok(Self::$variant $({
                            $($field,)* $($($added: _added.next_or_default()?,)+)?
                        })?)
                    })*
                    _ => Err($crate::Malformed),
                }
            }
        }
    };
}
