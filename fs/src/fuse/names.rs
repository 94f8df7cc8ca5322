//! Requests about names and directories.

use blobweave_client::{Create, Kind};
use rustix::io::Errno;

use super::wire::{KINDS, Out, PERMISSIONS, Request, file_type, op};
use super::{Adapter, Answer, DONE};
use crate::inode::Number;
use crate::pipeline::New;
use crate::system::{HandleId, Listed, Rename};
use crate::table::Name;

impl Adapter {
    pub(super) async fn lookup(&self, mut request: Request) -> Answer {
        Out::default().entry(&self.system.lookup(request.name()).await?).into()
    }

    pub(super) async fn read_link(&self, request: Request) -> Answer {
        Ok(self.system.read_link(request.number).await?)
    }

    pub(super) async fn make(&self, mut request: Request) -> Answer {
        let (owner, call) = (request.owner, request.call());
        let (_, found) = match request.op {
            op::SYMLINK => {
                let (name, symlink) = (request.name(), request.text().into());
                self.system.make(name, New { symlink, ..New::blob(0o777, owner) }, call).await?
            }
            op::MKDIR => {
                let [mode, _umask] = request.u32s();
                let new = New { is_directory: true, ..New::blob(mode & PERMISSIONS, owner) };
                self.system.make(request.name(), new, call).await?
            }
            _ => {
                let [mode, device, _umask, _] = request.u32s();
                let (kind, _) =
                    KINDS.into_iter().find(|(_, theirs)| *theirs == mode & libc::S_IFMT).ok_or(Errno::INVAL)?;
                let create = if kind == Kind::Blob { Create::blob() } else { Create::special(kind, device.into()) };
                self.system
                    .make_now(request.name(), create.mode(mode & PERMISSIONS).owner(owner.0, owner.1), call)
                    .await?
            }
        };
        Out::default().entry(&found).into()
    }

    pub(super) async fn link(&self, mut request: Request) -> Answer {
        let (number, name) = (Number(request.u64()), request.name());
        Out::default().entry(&self.system.link(number, name, request.call()).await?).into()
    }

    pub(super) async fn remove(&self, mut request: Request) -> Answer {
        self.system.remove(request.name(), request.op == op::RMDIR, request.call()).await?;
        DONE
    }

    pub(super) async fn rename(&self, mut request: Request) -> Answer {
        let parent = Number(request.u64());
        let [flags, _] = if request.op == op::RENAME2 { request.u32s() } else { [0; 2] };
        let (from, to) = (request.name(), Name { parent, ..request.name() });
        if flags == libc::RENAME_EXCHANGE {
            self.system.exchange(from, to, request.call()).await?;
        } else if flags & !(libc::RENAME_NOREPLACE | libc::RENAME_WHITEOUT) == 0 {
            let whiteout = (flags & libc::RENAME_WHITEOUT != 0).then_some(request.owner);
            let how = Rename { replace: flags & libc::RENAME_NOREPLACE == 0, whiteout };
            self.system.rename(from, to, how, request.call()).await?;
        } else {
            return Err(Errno::INVAL);
        }
        DONE
    }

    pub(super) async fn open_directory(&self, request: Request) -> Answer {
        let handle = HandleId(request.call().0);
        self.system.open_directory(request.number, handle).await?;
        Out::default().u64s([handle.0, 0]).into()
    }

    pub(super) async fn list(&self, mut request: Request) -> Answer {
        let (handle, position, room, mut listing) =
            (request.handle(), request.u64(), request.u32() as usize, Vec::new());
        let take = |Listed { name, number, kind, next, found }: Listed<'_>| {
            let out = found.iter().fold(Out::default(), Out::entry);
            let Out(entry) = out.u64s([number.0, next]).u32s([name.len() as u32, file_type(kind) >> 12]).text(name);
            let fits = listing.len() + entry.len() <= room;
            if fits {
                listing.extend(entry);
            }
            fits
        };
        self.system.list((request.number, handle), position, request.op == op::READDIRPLUS, take).await?;
        Ok(listing.into())
    }

    pub(super) async fn sync_directory(&self, _: Request) -> Answer {
        self.system.sync_directory().await?;
        DONE
    }

    pub(super) async fn release_directory(&self, mut request: Request) -> Answer {
        self.system.release_directory(request.handle());
        DONE
    }
}
