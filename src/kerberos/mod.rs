//! Kerberos: the contexts of RPCSEC_GSS, and the users behind them. Knows no NFS.

pub(crate) mod accounts;
#[cfg_attr(not(feature = "kerberos"), path = "library_absent.rs")]
mod library;

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::path::PathBuf;
use std::sync::Arc;

use rustix::rand::{GetRandomFlags, getrandom};

use self::accounts::{Names, User};
use self::library::Acceptor;
pub(crate) use self::library::Session;
use crate::rpc::gss::Window;
use crate::state::{Claim, Gate, Millis};

const MAX_CONTEXTS: usize = 65_536;
/// A user has one for each client machine.
const MAX_CONTEXTS_PER_PRINCIPAL: usize = MAX_CONTEXTS / 4;
/// `GSS_S_FAILURE`.
const FAILURE: u32 = 13 << 16;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Settings {
    /// By default the library's.
    pub keytab: Option<PathBuf>,
    /// By default the server's realm, in lower case.
    pub domain: Option<String>,
}

/// Why there is no context: the major and the minor status, and what they mean.
#[derive(Debug)]
pub(crate) struct Failure(pub u32, pub u32, pub String);

impl Failure {
    pub fn other(why: impl ToString) -> Self {
        Self(FAILURE, 0, why.to_string())
    }
}

/// What the library says of a context that it has accepted.
struct Accepted {
    session: Session,
    token: Vec<u8>,
    principal: Vec<u8>,
    /// By the rules of `krb5.conf`.
    local_name: Option<String>,
    own_realm: String,
    lifetime_millis: u64,
}

pub(crate) type Handle = [u8; 16];

pub(crate) struct Terms {
    pub handle: Handle,
    pub user: User,
    pub expires: Millis,
}

/// The library lets one thread at a time use a session. A second request parks its task.
pub(crate) type Context = Gate<Terms, (Session, Window)>;

/// Which context is to go next.
#[derive(Default)]
pub(crate) struct Ledger {
    by_expiry: BTreeSet<(Millis, Handle, [u8; 16])>,
    /// Each principal's, oldest first.
    by_principal: HashMap<[u8; 16], VecDeque<(Millis, Handle)>>,
}

impl Ledger {
    /// Returns those that have expired, or have to make room.
    fn add(
        &mut self,
        (expires, handle, principal): (Millis, Handle, [u8; 16]),
        now: Millis,
    ) -> Vec<Handle> {
        let own =
            self.by_principal.get(&principal).filter(|own| own.len() >= MAX_CONTEXTS_PER_PRINCIPAL);
        let mut surplus = own.map(|own| (own[0].0, own[0].1, principal));
        let mut gone = Vec::new();
        while let Some(entry) = surplus.take().or_else(|| {
            let is_full = self.by_expiry.len() >= MAX_CONTEXTS;
            self.by_expiry.first().copied().filter(|first| is_full || first.0 < now)
        }) {
            self.by_expiry.remove(&entry);
            let own = self.by_principal.entry(entry.2).or_default();
            own.iter().position(|listed| listed.1 == entry.1).map(|at| own.remove(at));
            if own.is_empty() {
                self.by_principal.remove(&entry.2);
            }
            gone.push(entry.1);
        }
        self.by_expiry.insert((expires, handle, principal));
        self.by_principal.entry(principal).or_default().push_back((expires, handle));
        gone
    }
}

pub(crate) struct Kerberos {
    acceptor: Acceptor,
    domain: Option<String>,
    pub names: Names,
    contexts: papaya::HashMap<Handle, Arc<Context>>,
    /// Its claim also keeps all helper threads but one free of callers who are not known yet.
    pub ledger: Arc<Gate<(), Ledger>>,
}

impl Kerberos {
    /// An error has the cause and the remedy.
    pub fn new(settings: &Settings) -> Result<Self, String> {
        let (acceptor, domain) =
            (Acceptor::new(settings.keytab.as_deref())?, settings.domain.clone());
        let (names, contexts, ledger) = Default::default();
        Ok(Self { acceptor, domain, names, contexts, ledger: Gate::new((), ledger) })
    }

    /// Makes a context, and the token for the client. It reads files, and may ask a directory service.
    pub fn accept(
        &self,
        ledger: &mut Claim<(), Ledger>,
        token: &[u8],
        now: Millis,
    ) -> Result<(Arc<Context>, Vec<u8>), Failure> {
        let accepted = self.acceptor.accept(token)?;
        let domain = self.domain.clone().unwrap_or_else(|| accepted.own_realm.to_lowercase());
        let user = User::find(&accepted.principal, accepted.local_name.as_deref(), domain)
            .map_err(Failure::other)?;
        let (mut handle, expires) = ([0; _], Millis(now.0 + accepted.lifetime_millis));
        getrandom(&mut handle[..], GetRandomFlags::empty()).map_err(Failure::other)?;
        ledger
            .add((expires, handle, user.principal), now)
            .iter()
            .for_each(|gone| self.destroy(gone));
        let context = Gate::new(Terms { handle, user, expires }, (accepted.session, Window::new()));
        self.contexts.pin().insert(handle, context.clone());
        Ok((context, accepted.token))
    }

    pub fn find(&self, handle: &[u8]) -> Option<Arc<Context>> {
        self.contexts.pin().get(&Handle::try_from(handle).ok()?).cloned()
    }

    pub fn destroy(&self, handle: &Handle) {
        self.contexts.pin().remove(handle);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_principal_makes_room_among_its_own_contexts_and_all_are_bounded() {
        let (mut ledger, mut numbers) = (Ledger::default(), 0u128..);
        let mut add = |principal, expires, now| {
            let gone = ledger.add(
                (Millis(expires), numbers.next().unwrap().to_be_bytes(), [principal; 16]),
                Millis(now),
            );
            (
                gone.into_iter().map(u128::from_be_bytes).collect::<Vec<_>>(),
                ledger.by_principal.len(),
            )
        };
        add(0, 5, 0);
        assert!((0..MAX_CONTEXTS_PER_PRINCIPAL).all(|_| add(1, 9, 0).0.is_empty()));
        assert_eq!(add(1, 9, 0), (vec![1], 2));
        let gone = (0..3 * MAX_CONTEXTS_PER_PRINCIPAL)
            .flat_map(|count| add(2 + (count % 3) as u8, 9, 0).0);
        assert_eq!(gone.collect::<Vec<_>>(), [0]);
        let (expired, principals) = add(9, 20, 10);
        assert_eq!((expired.len(), principals), (MAX_CONTEXTS, 1));
    }
}
