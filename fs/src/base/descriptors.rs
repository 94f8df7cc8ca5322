//! Passes file descriptors over a Unix socket, attached to a message of one byte. The keeper and `fusermount3` do so.

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};

use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, ReturnFlags, SendAncillaryBuffer, SendAncillaryMessage,
    SendFlags, recvmsg, sendmsg,
};

/// Space for 16 descriptors, because a later release may have the keeper hold more for a mount than this one does.
const SPACE_BYTES: usize = rustix::cmsg_space!(ScmRights(16));

pub(crate) struct Message {
    pub(crate) byte: u8,
    pub(crate) descriptors: Vec<OwnedFd>,
}

pub(crate) fn send(socket: impl AsFd, byte: u8, descriptors: &[impl AsFd]) -> io::Result<()> {
    let descriptors: Vec<_> = descriptors.iter().map(AsFd::as_fd).collect();
    let mut space = [MaybeUninit::uninit(); SPACE_BYTES];
    let mut attached = SendAncillaryBuffer::new(&mut space);
    if !descriptors.is_empty() && !attached.push(SendAncillaryMessage::ScmRights(&descriptors)) {
        return Err(io::ErrorKind::InvalidInput.into());
    }
    sendmsg(socket, &[IoSlice::new(&[byte])], &mut attached, SendFlags::NOSIGNAL)?;
    Ok(())
}

pub(crate) fn receive(socket: impl AsFd) -> io::Result<Message> {
    let mut byte = [0];
    let mut space = [MaybeUninit::uninit(); SPACE_BYTES];
    let mut attached = RecvAncillaryBuffer::new(&mut space);
    let received = recvmsg(socket, &mut [IoSliceMut::new(&mut byte)], &mut attached, RecvFlags::CMSG_CLOEXEC)?;
    if received.bytes == 0 {
        return Err(io::ErrorKind::UnexpectedEof.into());
    } else if received.flags.contains(ReturnFlags::CTRUNC) {
        return Err(io::Error::other("this process cannot take more descriptors: raise its limit on open files"));
    }

    let mut descriptors = Vec::new();
    for message in attached.drain() {
        if let RecvAncillaryMessage::ScmRights(sent) = message {
            descriptors.extend(sent);
        }
    }
    Ok(Message { byte: byte[0], descriptors })
}
