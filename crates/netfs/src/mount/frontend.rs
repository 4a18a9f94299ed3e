//! Starts the task of a request, which goes on while the next ones are read.

use std::ffi::OsStr;
use std::sync::Arc;

use fuser::{Errno, INodeNo, ReplyAttr, ReplyEmpty, ReplyEntry, Request};

use super::answer::Answer;
use super::remote::Remote;
use super::task::spawn;
use super::tell::Teller;
use crate::coherence::{Lock, Stat};
use crate::{Command, InodeId, Name};

pub(super) struct Frontend(pub(super) Arc<Remote>);

/// A request under way.
pub(super) struct Call {
    pub(super) remote: Arc<Remote>,
    /// The thread that made it.
    pub(super) thread: u32,
}

impl Call {
    pub(super) fn tell(&self, reply: impl FnOnce(Teller<'_>)) {
        reply(Teller { local: &mut self.remote.local(), thread: self.thread });
    }
}

impl Frontend {
    pub(super) fn run<F>(&self, request: &Request, task: impl FnOnce(Call) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        self.0.local().listeners.note_request(request.pid());
        spawn(task(Call { remote: self.0.clone(), thread: request.pid() }));
    }

    /// Answers a request with the outcome of `task`, which the kernel does not keep.
    pub(super) fn serve<T, F>(
        &self,
        request: &Request,
        reply: impl Answer<T>,
        task: impl FnOnce(Arc<Remote>) -> F,
    ) where
        F: Future<Output = Result<T, Errno>> + Send + 'static,
    {
        self.run(request, |call| {
            let task = task(call.remote);
            async { reply.answer(task.await) }
        });
    }

    pub(super) fn change(&self, request: &Request, command: Command, reply: ReplyEmpty) {
        self.serve(request, reply, |remote| async move { remote.change(command).await.map(drop) });
    }

    /// Answers with the attributes that `task` finds.
    pub(super) fn attributes<F>(
        &self,
        request: &Request,
        reply: ReplyAttr,
        task: impl FnOnce(Arc<Remote>) -> F,
    ) where
        F: Future<Output = Result<Stat, Errno>> + Send + 'static,
    {
        let task = task(self.0.clone());
        self.run(request, |call| async move {
            match task.await {
                Ok(stat) => call.tell(|it| it.attributes(reply, stat)),
                Err(errno) => reply.error(errno),
            }
        });
    }

    pub(super) fn add_name(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        command: Command,
        reply: ReplyEntry,
    ) {
        let (directory, name) = (parent.into(), Name::from(name));
        self.run(request, |call| async move {
            match call.remote.add_name(directory, &name, command).await {
                Ok(named) => call.tell(|it| it.entry(reply, directory, &name, Some(named))),
                Err(errno) => reply.error(errno),
            }
        });
    }

    pub(super) fn lock(
        &self,
        request: &Request,
        (inode, handle): (InodeId, u64),
        wanted: Lock,
        waits: bool,
        reply: ReplyEmpty,
    ) {
        let number = request.request_id().0;
        self.serve(request, reply, |remote| async move {
            if waits {
                remote.wait_for_lock(inode, handle, wanted, number).await
            } else {
                remote.try_lock(inode, handle, wanted).await
            }
        });
    }
}
