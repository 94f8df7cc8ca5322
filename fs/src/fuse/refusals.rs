//! Requests that we do not serve. fuser would refuse them too, but log a warning for each.

/// Methods of `fuser::Filesystem`. After `ENOSYS` the kernel stops asking, and does without or refuses by itself.
macro_rules! refusals {
    () => {
        refusals! {
            link(INodeNo, INodeNo, &OsStr) ReplyEntry => EPERM;
            ioctl(INodeNo, FileHandle, fuser::IoctlFlags, u32, &[u8], u32) fuser::ReplyIoctl => ENOTTY;
            statx(INodeNo, Option<FileHandle>, u32, fuser::StatxMask) fuser::ReplyStatx => ENOSYS;
            getxattr(INodeNo, &OsStr, u32) fuser::ReplyXattr => ENOSYS;
            setxattr(INodeNo, &OsStr, &[u8], i32, u32) ReplyEmpty => ENOSYS;
            listxattr(INodeNo, u32) fuser::ReplyXattr => ENOSYS;
            removexattr(INodeNo, &OsStr) ReplyEmpty => ENOSYS;
            tmpfile(INodeNo, u32, u32, i32, bool, Owner) ReplyCreate => ENOSYS;
            lseek(INodeNo, FileHandle, i64, i32) fuser::ReplyLseek => ENOSYS;
            poll(INodeNo, FileHandle, fuser::PollNotifier, fuser::PollEvents, fuser::PollFlags)
                fuser::ReplyPoll => ENOSYS;
            copy_file_range(INodeNo, FileHandle, u64, INodeNo, FileHandle, u64, u64, fuser::CopyFileRangeFlags)
                ReplyWrite => ENOSYS;
        }
    };
    ($($request:ident($($argument:ty),*) $reply:ty => $errno:ident;)+) => {$(
        fn $request(&self, _: &Request, $(_: $argument,)* reply: $reply) {
            reply.error(Errno::$errno);
        }
    )+};
}

pub(super) use refusals;
