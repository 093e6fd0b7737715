//! SETCLIENTID. Its rules are the table's, as are those of SETCLIENTID_CONFIRM and RENEW.

use super::context::Compound;
use crate::proto::{ClientTicket, SetClientIdArgs, Status};
use crate::state::SetClientIdError;

/// RFC 7931 §8.4.
pub(super) fn set_client_id(
    cx: &mut Compound<'_>,
    args: &SetClientIdArgs<'_>,
) -> Result<ClientTicket, Status> {
    cx.table().set_client_id(cx.actor(), args).map_err(|error| match error {
        SetClientIdError::Full => Status::Delay,
        SetClientIdError::InUse(holder) => {
            cx.put(&holder.address());
            Status::ClidInUse
        }
    })
}
