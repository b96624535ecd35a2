//! The border between what the server keeps in memory and what it stores.
//!
//! Only a [`Stored`] type can be a record's value. No wire type that can grow is part of a stored
//! form, so a change to a message never changes the store.

use kinfs_proto::{decode, meta::Xattr, to_vec, Ino, List, Malformed, PrincipalId, Rank, Wire};

/// A type that can be the value of a record.
pub trait Stored<'a>: Sized {
    /// The type whose encoding is stored.
    type Form: Wire<'a>;

    fn to_form(&self) -> Self::Form;

    fn from_form(form: Self::Form) -> Self;
}

/// Encodes the value of a record.
pub fn to_value<'a>(value: &impl Stored<'a>) -> Vec<u8> {
    to_vec(&value.to_form())
}

/// Decodes the value of a record.
pub fn from_value<'a, T: Stored<'a>>(bytes: &'a [u8]) -> Result<T, Malformed> {
    decode(bytes).map(T::from_form)
}

/// Makes each of these types its own stored form.
macro_rules! stored_as_is {
    ($($type:ty),*) => {$(
        impl<'a> $crate::records::Stored<'a> for $type {
            type Form = Self;

            fn to_form(&self) -> Self {
                *self
            }

            fn from_form(form: Self) -> Self {
                form
            }
        }
    )*};
}

/// Declares the stored form of a type that has wire types in it.
///
/// After the `=` comes the type taken apart into the form's fields. That serves both as a pattern
/// and as an expression, so a new field of a wire type does not compile until it has a place here.
/// A field that is not to be stored needs an implementation of [`Stored`] by hand.
macro_rules! stored_form {
    (
        $(#[$meta:meta])*
        struct $form:ident $(<$life:lifetime>)? {
            $($field:ident: $field_type:ty,)*
        } $(+ { $($added:ident: $added_type:ty,)+ })?
        for $type:ty = $($parts:tt)*
    ) => {
        kinfs_proto::wire_struct! {
            $(#[$meta])*
            pub struct $form $(<$life>)?: TopLevel {
                $(pub $field: $field_type,)*
            } $(+ { $(pub $added: $added_type,)+ })?
        }

        impl<'w $(: $life, $life: 'w)?> $crate::records::Stored<'w> for $type {
            type Form = $form $(<$life>)?;

            fn to_form(&self) -> Self::Form {
                let $($parts)* = *self;
                $form { $($field,)* $($($added,)+)? }
            }

            fn from_form($form { $($field,)* $($($added,)+)? }: Self::Form) -> Self {
                $($parts)*
            }
        }
    };
}

pub(super) use {stored_as_is, stored_form};

// These encodings are fixed for ever, on the wire as well.
stored_as_is!(u32, Ino, Rank, List<'a, PrincipalId>, List<'a, Xattr<'a>>);
