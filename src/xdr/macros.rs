//! Declares a type and its XDR form at once, so that the two directions cannot drift apart.
//! A type that borrows must call its lifetime `'a`.

/// A structure: its fields in order.
macro_rules! xdr_struct {
    ($(
        $(#[$meta:meta])*
        struct $name:ident $(<$life:lifetime>)? {
            $($(#[$field_meta:meta])* $field:ident: $type:ty),* $(,)?
        }
    )*) => {$(
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) struct $name $(<$life>)? {
            $($(#[$field_meta])* pub $field: $type),*
        }

        impl<'a> $crate::xdr::Xdr<'a> for $name $(<$life>)? {
            #[inline]
            fn decode(
                input: &mut $crate::xdr::Decoder<'a>,
            ) -> Result<Self, $crate::xdr::Malformed> {
                Ok(Self { $($field: input.get()?),* })
            }

            #[inline]
            fn encode(&self, out: &mut $crate::xdr::Encoder) {
                $(out.put(&self.$field);)*
            }
        }
    )*};
}

/// An enumeration. A value that is not listed is malformed.
macro_rules! xdr_enum {
    ($(
        $(#[$meta:meta])*
        $vis:vis enum $name:ident {
            $($(#[$variant_meta:meta])* $variant:ident = $value:literal),* $(,)?
        }
    )*) => {$(
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        $vis enum $name {
            $($(#[$variant_meta])* $variant = $value),*
        }

        impl $name {
            #[inline]
            pub(crate) const fn from_wire(value: u32) -> Option<Self> {
                match value {
                    $($value => Some(Self::$variant),)*
                    _ => None,
                }
            }
        }

        impl $crate::xdr::Xdr<'_> for $name {
            #[inline]
            fn decode(
                input: &mut $crate::xdr::Decoder<'_>,
            ) -> Result<Self, $crate::xdr::Malformed> {
                Self::from_wire(input.get()?).ok_or($crate::xdr::Malformed)
            }

            #[inline]
            fn encode(&self, out: &mut $crate::xdr::Encoder) {
                out.put(&(*self as u32));
            }
        }
    )*};
}

/// A discriminated union: `DISCRIMINANT => Variant(name: Type)`, or a bare variant for void.
macro_rules! xdr_union {
    ($(
        $(#[$meta:meta])*
        enum $name:ident $(<$life:lifetime>)? {
            $(
                $(#[$variant_meta:meta])*
                $tag:expr => $variant:ident $(($value:ident: $type:ty))?
            ),* $(,)?
        }
    )*) => {$(
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum $name $(<$life>)? {
            $($(#[$variant_meta])* $variant $(($type))?),*
        }

        impl<'a> $crate::xdr::Xdr<'a> for $name $(<$life>)? {
            #[inline]
            fn decode(
                input: &mut $crate::xdr::Decoder<'a>,
            ) -> Result<Self, $crate::xdr::Malformed> {
                match input.get::<u32>()? {
                    $(tag if tag == $tag as u32 => Ok(Self::$variant $((input.get::<$type>()?))?),)*
                    _ => Err($crate::xdr::Malformed),
                }
            }

            #[inline]
            fn encode(&self, out: &mut $crate::xdr::Encoder) {
                match self {
                    $(Self::$variant $(($value))? => {
                        out.put(&($tag as u32));
                        $(out.put($value);)?
                    })*
                }
            }
        }
    )*};
}

pub(crate) use {xdr_enum, xdr_struct, xdr_union};
