//! The delegation that comes with an open (RFC 7530 §10.4).

use super::target::Target;
use crate::backend::{Alarm, Interest};
use crate::namespace::Node;
use crate::ops::context::Compound;
use crate::ops::permissions::permissions_of;
use crate::proto::{Ace, Delegation, ReadDelegation, SpaceLimit, StateId, WriteDelegation, want};
use crate::state::{Access, Offer, OwnerLabel, Proposal, Share};

/// Allows nothing, so the client asks with ACCESS for each user.
const PERMISSIONS: Ace<'static> = Ace { kind: 0, flags: 0, mask: 0, who: b"" };
/// §10.4.1: no space can be promised on storage that others use too. So the client flushes on
/// close, and a full disk is reported there.
const SPACE_LIMIT: SpaceLimit = SpaceLimit::Size(0);

fn on_the_wire(access: Access, stateid: StateId, recall: bool) -> Delegation<'static> {
    match access {
        Access::Read => {
            Delegation::Read(ReadDelegation { stateid, recall, permissions: PERMISSIONS })
        }
        Access::Write => Delegation::Write(WriteDelegation {
            stateid,
            recall,
            limit: SPACE_LIMIT,
            permissions: PERMISSIONS,
        }),
    }
}

async fn offer<'c>(
    cx: &Compound<'c>,
    opener: &OwnerLabel,
    file: &Node<'c>,
    share: Share,
    access: Access,
) -> Option<Offer> {
    let (handle, opened) = (file.handle(), (share, cx.storage(file).uid()));
    let proposal = Proposal { file: file.file_ref(), handle: handle.as_bytes(), access, opened };
    cx.table().offer(cx.actor(), opener, proposal).await.ok()
}

/// The kind of delegation that a new open should get, if any. The client may have `wanted` one.
pub(super) fn worthwhile(
    cx: &Compound<'_>,
    opener: &OwnerLabel,
    file: &Node<'_>,
    share: Share,
    wanted: u32,
) -> Option<Access> {
    let access = match (Access::ALL.map(|access| share.allows(access)), wanted) {
        (_, want::NOTHING..) => return None,
        ([true, false], _) => Access::Read,
        ([true, true], _) | (_, want::WRITE | want::ANY) => Access::Write,
        // What a client only writes, such as a log or an upload, is for others to read.
        _ => return None,
    };
    (file.export.delegations && cx.table().should_delegate(opener, file.file_ref(), access, cx.now))
        .then_some(access)
}

/// Delegates the file, which may have been found by a `name` in a directory, unless something comes in the way.
pub(super) async fn new<'c>(
    cx: &mut Compound<'c>,
    opener: &OwnerLabel,
    name: Option<(&Node<'c>, &[u8])>,
    Target { file, .. }: &Target<'c>,
    (share, access): (Share, Access),
) -> Option<Delegation<'static>> {
    let (table, storage) = (cx.table(), cx.storage(file));
    let held = offer(cx, opener, file, share, access).await?.suspend();
    let secure = async {
        let delegation = held.delegation()?;
        let interest = if access == Access::Write { Interest::Write } else { Interest::Read };
        let alarm = Alarm::new(cx.shared().post.alarm_for(&held));
        let watch =
            storage.query(&file.id, |backend, cx| backend.watch(cx, &file.id, interest, &alarm));
        delegation.keep_watch(Box::new(watch.await.ok()?));
        let attributes = storage.attributes(&file.id).await.ok()?;
        delegation.set_base_change(attributes.change);
        delegation.set_permissions(permissions_of(&attributes));
        table.place(&table.resume_offer(&held, cx.now).await?, false, cx.now).then_some(())?;
        // An overdue change has no request any longer, so nothing would recall the delegation for it.
        (!file.export.overdue.has_running_change()).then_some(())?;
        let Some((dir, name)) = name else { return Some(()) };
        // The client will take the name for granted too, and it may have moved before all this.
        (storage.lookup(&dir.id, name).await.ok()?.id == file.id).then_some(())
    };
    if secure.await.is_none() {
        table.retract(table.resume_offer(&held, cx.now).await?);
        return None;
    }
    let stateid = table.delegate(&held);
    cx.granted = Some(held);
    Some(on_the_wire(access, stateid, false))
}

/// §10.2.1: a reclaimed delegation is granted, and recalled in the same breath. So it needs neither
/// a callback path nor a watch.
pub(super) async fn reclaimed<'c>(
    cx: &Compound<'c>,
    opener: &OwnerLabel,
    file: &Node<'c>,
    (share, access): (Share, Access),
) -> Option<Delegation<'static>> {
    let offer = offer(cx, opener, file, share, access).await?;
    if !cx.table().place(&offer, true, cx.now) {
        cx.table().retract(offer);
        return None;
    }
    let stateid = cx.table().delegate(&offer.holding);
    cx.table().recall_with_grant(&offer.holding, cx.now);
    Some(on_the_wire(access, stateid, true))
}
