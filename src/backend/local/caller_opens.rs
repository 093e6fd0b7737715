//! Opening a file as the caller, on storage that decides on access by itself.
//!
//! The thread acts as the caller throughout, since it holds the node.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::fs::OFlags;

use super::Local;
use super::caller_files::CallerFile;
use super::locks::read;
use super::node::{Io, Node};
use super::sys::OrError;
use crate::backend::{Context, Error, Kind, OpenAccess, OpenGuard, Result, Rights};

fn flags(access: OpenAccess) -> OFlags {
    if access == OpenAccess::Write { OFlags::WRONLY } else { OFlags::RDONLY }
}

impl Local {
    /// Asks the storage for every open, and keeps the descriptor while the open lasts.
    pub(super) fn open_as_caller(
        &self,
        cx: &Context<'_>,
        node: &Node,
        access: OpenAccess,
    ) -> Result<OpenGuard> {
        let user = self.identity.effective(&cx.caller);
        let claim_created = || node.caller_files.claim_created(&user, access);
        let guard = || OpenGuard::new(node.opens.add_by(user.uid, access));
        if access == OpenAccess::Write && claim_created() {
            return Ok(guard());
        }
        let permit = self.cache.permit(true)?;
        let fd = match self.paths.reopen(node.fd(), flags(access)).or_error() {
            Err(Error::AccessDenied) if claim_created() => return Ok(guard()),
            // An open that has migrated here comes in root's name, and its user opens the file later.
            Err(Error::AccessDenied) if user.uid == 0 && self.is_refused(cx, node, access)? => {
                return Ok(guard());
            }
            Err(Error::AccessDenied) if self.overrides_mode(cx, node, access)? => {
                self.open_against_mode(cx, node, access)?
            }
            opened => opened?,
        };
        let (guard, file) =
            (guard(), CallerFile::new((fd, permit), (&self.identity, &user), access));
        node.caller_files.add(file).claim(access);
        Ok(guard)
    }

    /// Runs `work` with a descriptor of the caller's own.
    pub(super) fn with_callers_file<T>(
        &self,
        cx: &Context<'_>,
        node: &Node,
        access: OpenAccess,
        work: impl FnOnce(&Io, BorrowedFd<'_>) -> T,
    ) -> Result<T> {
        let open = || self.paths.reopen(node.fd(), flags(access)).or_error();
        if node.kind != Kind::File {
            let fd = open()?;
            return Ok(work(&read(&node.io), fd.as_fd()));
        }
        let user = self.identity.effective(&cx.caller);
        // An open belongs to a user, whatever groups that user's later calls name.
        let has_open = node.opens.any_by(user.uid, access);
        let io = read(&node.io);
        let own = (node.caller_files)
            .find(access, |opener| *opener == user || (has_open && opener.uid == user.uid));
        if let Some(file) = own {
            return Ok(work(&io, file.fd()));
        }
        drop(io);
        let permit = self.cache.permit(true)?;
        let fd = match open() {
            Err(Error::AccessDenied) if has_open || self.overrides_mode(cx, node, access)? => {
                self.open_against_mode(cx, node, access)?
            }
            opened => opened?,
        };
        let file = CallerFile::new((fd, permit), (&self.identity, &user), access);
        let io = read(&node.io);
        let file = node.caller_files.add(file);
        Ok(work(&io, file.fd()))
    }

    /// Whether the server's own check has shown it that the caller lacks the right. If not, a
    /// refused open is news to the server, and stands.
    fn is_refused(&self, cx: &Context<'_>, node: &Node, access: OpenAccess) -> Result<bool> {
        let needed = if access == OpenAccess::Write { Rights::WRITE } else { Rights::READ };
        Ok(!self.rights(cx, node)?.contains(needed))
    }

    /// Whether the server has a reason to admit the caller against the file's mode: the caller owns
    /// the file, may have opened it on another server, or reads it in order to run it.
    fn overrides_mode(&self, cx: &Context<'_>, node: &Node, access: OpenAccess) -> Result<bool> {
        Ok(self.is_refused(cx, node, access)?
            && (node.stat()?.uid == self.identity.effective(&cx.caller).uid
                || node.opens.any_by(0, access)
                || (access == OpenAccess::Read
                    && self.rights(cx, node)?.contains(Rights::EXECUTE))))
    }

    /// The owner adds the missing bit for a moment. For anyone else the server asks in its own name.
    fn open_against_mode(
        &self,
        cx: &Context<'_>,
        node: &Node,
        access: OpenAccess,
    ) -> Result<OwnedFd> {
        let uid = self.identity.effective(&cx.caller).uid;
        self.open_as_owner(node, flags(access), uid).or_else(|_| {
            self.identity.instead(None, || self.paths.reopen(node.fd(), flags(access)).or_error())
        })
    }
}
