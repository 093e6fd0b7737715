//! The operations on client ids and sessions from NFSv4.1 on. Their rules are the table's.

use std::sync::Arc;

use super::MAX_MESSAGE_BYTES;
use super::compound::MAX_OPERATIONS;
use super::context::Compound;
use super::delegations::RECORD_HOLD;
use super::shared_names;
use crate::proto::{
    Binding, Bitmap, CallbackSecurity, CallbackTerms, ClientId, CreateSessionArgs, Direction,
    ExchangeIdArgs, ExchangeIdOk, OpCode, ProtectedOperations, Protection, SessionId, Status,
    exchange_flag, session_flag,
};
use crate::rpc::{AuthSys, Flavor};
use crate::state::{Caller, Charter, Founding, Link};
use crate::xdr::{Bounded, Encoder};

/// RFC 5661 §18.35.3: those that state protection must cover if the client asks. No others are.
const PROTECTED: &[OpCode] = {
    use OpCode::*;
    &[BindConnToSession, CreateSession, DelegPurge, DestroyClientId, DestroySession, ExchangeId]
};

/// RFC 5661 §18.35. Every endpoint gives the same owner, so any may join a session (§2.10.5).
pub(super) fn exchange_id(cx: &mut Compound<'_>, args: &ExchangeIdArgs<'_>) -> Result<(), Status> {
    use exchange_flag::*;
    let (table, actor, boot) = (cx.table(), cx.actor_on_connection(), (args.name, args.verifier));
    if args.flags & !(OF_CLIENT | if cx.minor_version > 1 { FENCES } else { 0 }) != 0 {
        return Err(Status::Inval);
    }
    let enforced = match args.protection {
        Protection::None => None,
        Protection::Machine(asked) if actor.is_signed => {
            Some(asked.enforced & Bitmap::of_operations(PROTECTED))
        }
        Protection::Machine(_) => return Err(Status::Inval),
        Protection::Secret(_) => return Err(Status::EncrAlgUnsupp),
    };
    let charter = Charter {
        minor_version: cx.minor_version,
        follows_moves: args.flags & FOLLOWS_MOVES != 0,
        enforced,
    };
    let known = if args.flags & UPDATE == 0 {
        cx.take_name_from_lesser_holder(args.name.0);
        table.exchange_id(actor, boot, charter)
    } else {
        table.update_id(actor, boot)
    }?;
    cx.note_origin(known.client);
    let protect =
        |enforced| Protection::Machine(ProtectedOperations { enforced, allowed: Bitmap::EMPTY });
    cx.put(&ExchangeIdOk {
        client: known.client,
        sequence: known.sequence,
        flags: FOLLOWS_REFERRALS
            | FOLLOWS_MOVES
            | WITHOUT_PNFS
            | if known.is_confirmed { CONFIRMED } else { 0 },
        protection: known.charter.enforced.map_or(Protection::None, protect),
        minor_id: 0,
        major_id: Bounded(table.server()),
        scope: Bounded(cx.shared().server_scope()),
        implementation: None,
    });
    Ok(())
}

/// The first of the client's flavors that is not RPCSEC_GSS.
fn caller(cx: &Compound<'_>, terms: &CallbackTerms<'_>) -> Result<Caller, Status> {
    let mut credential = None;
    for security in terms.security.iter() {
        let mut out = Encoder::default();
        match security {
            CallbackSecurity::None => out.raw(&[0; 8]),
            CallbackSecurity::Sys(ids) if ids.groups.count() as usize > AuthSys::MAX_GROUPS => {
                return Err(Status::BadXdr);
            }
            CallbackSecurity::Sys(ids) => {
                out.put(&Flavor::Sys);
                out.nested(|body| body.put(&ids));
            }
            CallbackSecurity::Gss(handles) => {
                cx.shared()
                    .kerberos
                    .get()
                    .and_then(|it| it.find(handles.from_server))
                    .ok_or(Status::NoEnt)?;
                continue;
            }
        }
        credential.get_or_insert_with(|| out.as_bytes().into());
    }
    Ok(Caller { program: terms.program, credential })
}

fn link(cx: &Compound<'_>, is_wanted: bool) -> Option<Arc<dyn Link>> {
    is_wanted.then(|| cx.peer.back_channel().clone() as _)
}

/// RFC 5661 §18.36.
pub(super) async fn create(
    cx: &mut Compound<'_>,
    args: &CreateSessionArgs<'_>,
) -> Result<(), Status> {
    let founding = Founding {
        minor_version: cx.minor_version,
        message_bytes: MAX_MESSAGE_BYTES as u32,
        operations: MAX_OPERATIONS,
        caller: caller(cx, &args.callbacks)?,
        link: link(cx, args.flags & session_flag::BACK_CHANNEL != 0),
    };
    let replaced = shared_names::holder_replaced_by(cx, args.client);
    let created = cx.table().create_session(cx.actor_on_connection(), args, founding).await?;
    replaced.inspect(|old| shared_names::note_replacement(cx, args.client, old));
    cx.put(&created);
    Ok(())
}

/// RFC 5661 §18.34.
pub(super) fn bind(cx: &mut Compound<'_>, args: &Binding) -> Result<(), Status> {
    let direction = if args.direction == Direction::BackOrBoth {
        Direction::ForeOrBoth
    } else {
        args.direction
    };
    let (is_fore, link) = (direction != Direction::Back, link(cx, direction != Direction::Fore));
    cx.table().bind_connection(cx.actor_on_connection(), &args.session, is_fore, link)?;
    cx.put(&Binding { direction, steps_up_to_rdma: false, ..*args });
    Ok(())
}

/// RFC 5661 §18.33.
pub(super) fn change_callbacks(cx: &Compound<'_>, terms: &CallbackTerms<'_>) -> Result<(), Status> {
    cx.own_session()?.change_caller(&caller(cx, terms)?);
    Ok(())
}

/// RFC 5661 §18.37.
pub(super) fn destroy(cx: &Compound<'_>, id: &SessionId) -> Result<(), Status> {
    if !cx.is_last && cx.session().is_some_and(|own| own.id == *id) {
        return Err(Status::NotOnlyOp);
    }
    cx.table().destroy_session(cx.actor_on_connection(), id)
}

/// RFC 5661 §18.50.
pub(super) fn destroy_client(cx: &Compound<'_>, client: ClientId) -> Result<(), Status> {
    cx.table().destroy_client(cx.actor(), client).inspect(|()| cx.shared().registrar.ring())
}

/// RFC 5661 §18.51. The last client to send it finds the grace period over.
pub(super) async fn end_reclaims(cx: &Compound<'_>, one_file_system: bool) -> Result<(), Status> {
    let (session, exports) = (cx.own_session()?, cx.namespace().exports());
    if one_file_system {
        session.leave_grace(&cx.current()?.export.volume);
    } else {
        session.end_reclaims()?;
        cx.exports_of(session.client()).for_each(|export| session.leave_grace(&export.volume));
    }
    // One that is late gets its record back.
    cx.shared().registrar.ring();
    let is_over = |_| {
        if exports.iter().any(|it| it.volume.is_leaving_grace()) {
            Err(Status::Delay)
        } else {
            Ok(())
        }
    };
    cx.patiently(RECORD_HOLD, is_over).await.or(Ok(()))
}
