//! Filehandles. Clients keep them for as long as they like, so the format is versioned.
//!
//! | Bytes | Format 1 |
//! |---|---|
//! | 1 | The format |
//! | 1 | The object's kind: its position in [`KINDS`] |
//! | 8 | The export's id, big-endian |
//! | 0 to 96 | The back end's id of the object |
//! | 16 | SipHash-2-4-128 of all the above, under the export's key |

use std::cell::RefCell;

use siphasher::sip128::SipHasher24;

use super::Identity;
use crate::backend::{Kind, Object, ObjectId};
use crate::proto::{MAX_HANDLE_BYTES, Status};

const FORMAT: u8 = 1;
const HEADER_BYTES: usize = 10;
const MAC_BYTES: usize = 16;
const _: () = assert!(HEADER_BYTES + ObjectId::MAX_BYTES + MAC_BYTES <= MAX_HANDLE_BYTES);

const KINDS: [Kind; 7] = [
    Kind::File,
    Kind::Directory,
    Kind::BlockDevice,
    Kind::CharDevice,
    Kind::Symlink,
    Kind::Socket,
    Kind::Fifo,
];

/// Random, and the export's for good. It is its fsid too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct ExportId(pub u64);

pub(crate) struct FileHandle {
    bytes: [u8; MAX_HANDLE_BYTES],
    len: usize,
}

/// What this thread has last worked out. Requests for one file, or in one directory, come in runs.
struct LastMac {
    key: [u8; 16],
    signed: Vec<u8>,
    mac: u128,
}

/// Its time depends on nothing that is secret: `signed` has no MAC in it.
fn mac(export: &Identity, signed: &[u8], kind: Kind) -> u128 {
    thread_local! {
        static LAST: RefCell<[LastMac; 2]> = const {
            RefCell::new([const { LastMac { key: [0; _], signed: Vec::new(), mac: 0 } }; _])
        };
    }
    LAST.with_borrow_mut(|both| {
        let last = &mut both[usize::from(kind == Kind::Directory)];
        // It is never empty, so the first call finds nothing.
        if last.signed != signed || last.key != export.key {
            last.signed.clear();
            last.signed.extend_from_slice(signed);
            last.key = export.key;
            last.mac = SipHasher24::new_with_key(&export.key).hash(signed).as_u128();
        }
        last.mac
    })
}

impl FileHandle {
    pub fn sign(export: &Identity, kind: Kind, object: &ObjectId) -> Self {
        let code = KINDS.iter().position(|&listed| listed == kind).expect("all kinds are listed");
        let mut handle = Self { bytes: [0; _], len: 0 };
        handle.push(&[FORMAT, code as u8]);
        handle.push(&export.id.0.to_be_bytes());
        handle.push(object.as_bytes());
        handle.push(&mac(export, handle.as_bytes(), kind).to_le_bytes());
        handle
    }

    fn push(&mut self, bytes: &[u8]) {
        self.bytes[self.len..][..bytes.len()].copy_from_slice(bytes);
        self.len += bytes.len();
    }

    /// The one that a handle claims to be of.
    pub fn export_of(handle: &[u8]) -> Result<ExportId, Status> {
        match handle.first_chunk::<HEADER_BYTES>() {
            Some(&[FORMAT, _, export_id @ ..]) => Ok(ExportId(u64::from_be_bytes(export_id))),
            _ => Err(Status::BadHandle),
        }
    }

    pub fn verify(export: &Identity, handle: &[u8]) -> Result<Object, Status> {
        let (signed, claimed) = handle.split_last_chunk::<MAC_BYTES>().ok_or(Status::BadHandle)?;
        let Some((&[FORMAT, kind, export_id @ ..], object)) =
            signed.split_first_chunk::<HEADER_BYTES>()
        else {
            return Err(Status::BadHandle);
        };
        if ExportId(u64::from_be_bytes(export_id)) != export.id {
            return Err(Status::Stale);
        }
        let kind = *KINDS.get(usize::from(kind)).ok_or(Status::BadHandle)?;
        // One comparison of integers, so its time does not tell how much of a guess is right.
        if mac(export, signed, kind) != u128::from_le_bytes(*claimed) {
            return Err(Status::BadHandle);
        }
        ObjectId::new(object).map(|id| Object { id, kind }).ok_or(Status::BadHandle)
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const EXPORT: Identity =
        Identity { id: ExportId(0x0102_0304_0506_0708), key: *b"0123456789abcdef" };

    fn object() -> Object {
        Object { id: ObjectId::new(b"object").unwrap(), kind: Kind::Symlink }
    }

    #[test]
    fn a_handle_in_format_1_stays_valid() {
        let stored =
            hex::decode("010401020304050607086f626a6563748100f90f8f2785444698bdc0658735b4")
                .unwrap();
        assert_eq!(FileHandle::verify(&EXPORT, &stored), Ok(object()));
        assert_eq!(FileHandle::sign(&EXPORT, Kind::Symlink, &object().id).as_bytes(), stored);
    }

    #[test]
    fn a_handle_with_any_bit_changed_or_any_end_cut_is_refused() {
        let handle = FileHandle::sign(&EXPORT, Kind::Symlink, &object().id).as_bytes().to_vec();
        for bit in 0..handle.len() * 8 {
            let mut altered = handle.clone();
            altered[bit / 8] ^= 1 << (bit % 8);
            assert!(FileHandle::verify(&EXPORT, &altered).is_err());
            assert!(FileHandle::verify(&EXPORT, &handle[..bit / 8]).is_err());
        }
    }

    #[test]
    fn a_handle_that_was_just_accepted_is_refused_under_another_key() {
        let handle = FileHandle::sign(&EXPORT, Kind::Symlink, &object().id);
        assert_eq!(FileHandle::verify(&EXPORT, handle.as_bytes()), Ok(object()));
        let other = Identity { key: [7; 16], ..EXPORT };
        assert_eq!(FileHandle::verify(&other, handle.as_bytes()), Err(Status::BadHandle));
    }

    #[test]
    fn a_handle_of_another_export_is_stale() {
        let other = Identity { id: ExportId(9), ..EXPORT };
        let handle = FileHandle::sign(&other, Kind::File, &object().id);
        assert_eq!(FileHandle::verify(&EXPORT, handle.as_bytes()), Err(Status::Stale));
    }
}
