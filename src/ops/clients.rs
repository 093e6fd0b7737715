//! SETCLIENTID, SETCLIENTID_CONFIRM and RENEW. Their rules are the table's.

use super::context::Compound;
use super::shared_names;
use crate::proto::{ClientId, ClientTicket, SetClientIdArgs, Status};
use crate::state::SetClientIdError;

/// RFC 7931 §8.4.
pub(super) fn set_client_id(
    cx: &mut Compound<'_>,
    args: &SetClientIdArgs<'_>,
) -> Result<ClientTicket, Status> {
    cx.take_name_from_lesser_holder(args.name.0);
    let ticket = cx.table().set_client_id(cx.actor(), args);
    ticket.inspect(|ticket| cx.note_origin(ticket.client)).map_err(|error| match error {
        SetClientIdError::Full => Status::Delay,
        SetClientIdError::InUse(holder) => {
            cx.put(&holder.address());
            Status::ClidInUse
        }
    })
}

/// RFC 7530 §16.34.
pub(super) fn confirm(cx: &Compound<'_>, ticket: ClientTicket) -> Result<(), Status> {
    let replaced = shared_names::holder_replaced_by(cx, ticket.client);
    // So a call that it sends again over this trunk, from whichever address, is known again.
    cx.peer.known_as.set(cx.table().confirm_client(cx.actor(), ticket)?);
    replaced.inspect(|old| shared_names::note_replacement(cx, ticket.client, old));
    probe(cx, ticket.client);
    Ok(())
}

/// RFC 7530 §16.28.
pub(super) fn renew(cx: &Compound<'_>, client: ClientId) -> Result<(), Status> {
    let (table, renewed) = (cx.table(), cx.table().renew(cx.actor(), client));
    if matches!(renewed, Ok(()) | Err(Status::CbPathDown)) {
        probe(cx, client);
    }
    match renewed {
        Err(Status::Access) => renewed,
        // RFC 7931 §6.1.3. Any error here would end the mount on Linux; the next RENEW gets it.
        _ if !cx.located.is_empty() => {
            cx.located.iter().for_each(|export| table.acknowledge(client, export.0));
            Ok(())
        }
        // Its state may have moved whole, and then it has nothing to reclaim.
        Err(Status::StaleClientId)
            if table.has_pending_notice(client)
                && table.check_not_moved(client).is_ok()
                && !cx.namespace().is_in_grace() =>
        {
            Ok(())
        }
        _ if table.check_not_moved(client).is_ok() => renewed,
        // One that does not follow the move must still hear of a restart in time to reclaim.
        Err(Status::StaleClientId)
            if table.note_notice_given(client) && cx.namespace().is_in_grace() =>
        {
            renewed
        }
        _ => Err(Status::LeaseMoved),
    }
}

/// RFC 7530 §16.5.
pub(super) fn purge_delegations(cx: &Compound<'_>, client: ClientId) -> Result<(), Status> {
    cx.check_version_of(client)?;
    cx.table().check_client(client, cx.now)?;
    cx.table().check_not_moved(client)?;
    cx.table().purge_delegations(client, cx.now)
}

/// Tries the callback path out, if it is not known to work (RFC 7530 §10.2).
fn probe(cx: &Compound<'_>, client: ClientId) {
    let delegates = cx.namespace().exports().iter().any(|export| export.delegations);
    if let Some(callback) = cx.table().callback_of(client).filter(|_| delegates) {
        cx.shared().post.probe(callback);
    }
}
