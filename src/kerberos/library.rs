//! The calls into MIT Kerberos.

use std::ffi::CString;
use std::ops::Deref;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::ptr::null_mut;

use libgssapi::context::{SecurityContext, ServerCtx};
use libgssapi::credential::Cred;
use libgssapi::error::{Error, MajorFlags};
use libgssapi::oid::GSS_MECH_KRB5;
use libgssapi_sys as sys;

use super::{Accepted, Failure};
use crate::rpc::gss::KERBEROS_OID;

/// RFC 7530 §3.2.1.1.
const SERVICE: &str = "nfs";
/// How a wrap token of RFC 4121 §4.2.6.2 starts, and the flag after that which says it is encrypted.
const WRAP_TOKEN: [u8; 2] = [5, 4];
const SEALED: u8 = 2;
/// A context from a ticket with a longer life is made anew after this.
const MAX_LIFETIME_MILLIS: u128 = 24 * 3600 * 1000;

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self(error.major.bits(), error.minor, error.to_string().trim().replace('\n', " "))
    }
}

/// The name of this service on any host. A keytab may have other services too, even under the same key.
struct Service(sys::gss_name_t);

impl Service {
    fn new() -> Result<Self, String> {
        let mut text = sys::gss_buffer_desc {
            length: SERVICE.len(),
            value: SERVICE.as_ptr().cast_mut().cast(),
        };
        let (mut minor, mut name) = (0, null_mut());
        // SAFETY: the call only reads `text` and the library's constant, and writes to the other two.
        let major = unsafe {
            let kind = sys::GSS_C_NT_HOSTBASED_SERVICE;
            sys::gss_import_name(&raw mut minor, &raw mut text, kind, &raw mut name)
        };
        let failed = || Error { major: MajorFlags::from_bits_retain(major), minor }.to_string();
        (major == sys::GSS_S_COMPLETE).then(|| Self(name)).ok_or_else(failed)
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        // SAFETY: the name is this value's alone; a credential has its own copy.
        unsafe { sys::gss_release_name(&mut 0, &raw mut self.0) };
    }
}

pub(super) struct Acceptor(Cred);

impl Acceptor {
    /// The keytab is read anew for each context, so its keys can change.
    pub fn new(keytab: Option<&Path>) -> Result<Self, String> {
        let name =
            keytab.map(|path| CString::new([b"FILE:", path.as_os_str().as_bytes()].concat()));
        let name = name.transpose().map_err(|error| error.to_string())?;
        let value = name.as_ref().map_or(std::ptr::null(), |name| name.as_ptr());
        let mut element = sys::gss_key_value_element_desc { key: c"keytab".as_ptr(), value };
        let store = sys::gss_key_value_set_desc { count: 1, elements: &raw mut element };
        let store = if name.is_some() { &raw const store } else { std::ptr::null() };
        let mut oid = sys::gss_OID_desc {
            length: KERBEROS_OID.len() as u32,
            elements: KERBEROS_OID.as_ptr().cast_mut().cast(),
        };
        let mut mechanisms = sys::gss_OID_set_desc { count: 1, elements: &raw mut oid };
        let (mut minor, mut cred, usage) = (0, null_mut(), sys::GSS_C_ACCEPT as i32);
        let service = Service::new()?;
        // SAFETY: what is pointed to outlives the call, which writes only to `minor` and `cred`. The
        // last two results are optional.
        let major = unsafe {
            sys::gss_acquire_cred_from(
                &raw mut minor,
                service.0,
                u32::MAX,
                &raw mut mechanisms,
                usage,
                store,
                &raw mut cred,
                null_mut(),
                null_mut(),
            )
        };
        if major != sys::GSS_S_COMPLETE {
            let Failure(.., why) =
                Error { major: MajorFlags::from_bits_retain(major), minor }.into();
            return Err(format!(
                "{why}. Put the key of nfs/HOST in a keytab that this user can read"
            ));
        }
        // SAFETY: the call has made it, and nothing else owns it.
        Ok(Self(unsafe { Cred::from_c(cred) }))
    }

    pub fn accept(&self, token: &[u8]) -> Result<Accepted, Failure> {
        let mut context = ServerCtx::new(Some(self.0.clone()));
        let token = context.step(token, None)?.map(|token| token.to_vec()).unwrap_or_default();
        // The client's tickets are of no use here.
        context.take_delegated_cred();
        if !context.is_complete() {
            return Err(Failure::other("the context takes more than one call"));
        }
        let (client, server) = (context.source_name()?, context.target_name()?.to_string());
        let local_name = client.local_name(Some(GSS_MECH_KRB5)).ok();
        Ok(Accepted {
            token,
            principal: client.display_name()?.to_vec(),
            local_name: local_name.and_then(|name| String::from_utf8(name.to_vec()).ok()),
            own_realm: server.rsplit('@').next().unwrap_or_default().into(),
            lifetime_millis: context.lifetime()?.as_millis().min(MAX_LIFETIME_MILLIS) as u64,
            session: Session(context),
        })
    }
}

pub(crate) struct Session(ServerCtx);

// SAFETY: nothing can be done with a shared reference to it.
unsafe impl Sync for Session {}

impl Session {
    pub fn sign(&mut self, message: &[u8]) -> Option<impl Deref<Target = [u8]> + use<>> {
        self.0.get_mic(message).ok()
    }

    pub fn verify(&mut self, message: &[u8], checksum: &[u8]) -> bool {
        self.0.verify_mic(message, checksum).is_ok()
    }

    pub fn encrypt(&mut self, message: &[u8]) -> Option<impl Deref<Target = [u8]> + use<>> {
        self.0.wrap(true, message).ok()
    }

    pub fn decrypt(&mut self, message: &[u8]) -> Option<impl Deref<Target = [u8]> + use<>> {
        // The wrapper does not pass on whether it was encrypted at all.
        let flags = message.strip_prefix(&WRAP_TOKEN).and_then(<[u8]>::first);
        flags.is_none_or(|flags| flags & SEALED != 0).then(|| self.0.unwrap(message).ok())?
    }
}
