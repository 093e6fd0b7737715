//! Telling a client which flavors to use: SECINFO and SECINFO_NO_NAME.

use super::context::{Compound, check_name};
use super::handles::{child_place, parent_of};
use crate::namespace::{Denial, Miss, Node, Rule, Security};
use crate::proto::{Op, OpenArgs, OpenClaim, SecInfoStyle, Status};
use crate::rpc::Flavor;
use crate::rpc::gss::KERBEROS_OID;

impl<'c> Compound<'c> {
    /// The rule that has the right flavors, if those are all that is wrong.
    pub fn barring_rule(&self, miss: Miss<'c>) -> Option<&'c Rule> {
        let Miss::Denied(export, Denial::Security) = miss else { return None };
        export.rules.of(self.peer.address.ip())
    }

    /// RFC 5661 §2.6.3.1.1: whether the operation that has just put a filehandle is to leave
    /// NFS4ERR_WRONGSEC to the next.
    pub fn defers_wrong_flavor(&self) -> bool {
        let mut following = self.operations.clone().skip(self.position as usize + 1);
        self.in_session.is_some()
            && matches!(
                following.find(|op| *op != Op::SaveFh),
                None | Some(
                    Op::PutFh(_)
                        | Op::PutPubFh
                        | Op::PutRootFh
                        | Op::RestoreFh
                        | Op::Lookup(_)
                        | Op::LookupParent
                        | Op::Open(OpenArgs { claim: OpenClaim::Null(_), .. })
                        | Op::SecInfo(_)
                        | Op::SecInfoNoName(_)
                )
            )
    }

    fn rule_at(&self, found: Result<Node<'c>, Miss<'c>>) -> Result<&'c Rule, Status> {
        found
            .map(|node| node.rule)
            .or_else(|miss| self.barring_rule(miss).ok_or_else(|| self.refuse(miss, Status::NoEnt)))
    }
}

/// RFC 7530 §16.31.
pub(super) async fn of_name(cx: &mut Compound<'_>, name: &[u8]) -> Result<(), Status> {
    // All of an export has one rule, and whether the name exists is not for this caller to know.
    if let (None, Some(rule)) = (cx.current, cx.barred[0]) {
        return answer(cx, rule);
    }
    let dir = cx.current_dir()?;
    check_name(&dir, name)?;
    if dir.is_pseudo() {
        return answer(
            cx,
            cx.rule_at(cx.namespace().enter(child_place(cx, &dir, name)?, &cx.visitor()))?,
        );
    }
    cx.storage(&dir).lookup(&dir.id, name).await?;
    answer(cx, dir.rule)
}

/// RFC 5661 §18.45.
pub(super) async fn of_handle(cx: &mut Compound<'_>, style: SecInfoStyle) -> Result<(), Status> {
    let rule = match (cx.current, cx.barred[0], style) {
        (None, Some(rule), _) => rule,
        (.., SecInfoStyle::Current) => cx.current()?.rule,
        (.., SecInfoStyle::Parent) => cx.rule_at(parent_of(cx, &cx.current_dir()?).await)?,
    };
    answer(cx, rule)
}

fn answer(cx: &mut Compound<'_>, rule: &Rule) -> Result<(), Status> {
    let has_kerberos = cx.shared().kerberos.get().is_some();
    let usable = rule.security.iter().filter(|it| has_kerberos || it.service().is_none());
    cx.put(&(usable.clone().count() as u32));
    for security in usable {
        match (security, security.service()) {
            (_, Some(service)) => {
                // Its quality of protection is the default one (RFC 7530 §3.2.1.1).
                cx.put(&Flavor::Gss);
                cx.reply.head.opaque(KERBEROS_OID);
                cx.put(&0u32);
                cx.put(&service);
            }
            (Security::None, _) => cx.put(&Flavor::None),
            _ => cx.put(&Flavor::Sys),
        }
    }
    // RFC 5661 §2.6.3.1.1.8.
    if cx.in_session.is_some() {
        (cx.current, cx.barred[0]) = (None, None);
    }
    Ok(())
}
