//! Which groups each command goes to.

use psmr_runtime::Dependency::{Always, EqualKey};
use psmr_runtime::{Access, Dependencies, Key};

use crate::coherence::{Level, Request};
use crate::protocol::Effect;
use crate::{Command, InodeId, Routing};

#[derive(Clone, Debug)]
pub(crate) struct Router {
    routing: Routing,
    dependencies: Dependencies<Class>,
}

/// The kinds of command in the paper's C-Dep table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Class {
    /// Changes the tree or the table of handles.
    Structure,
    /// Changes one inode.
    Write,
    Read,
}

impl Router {
    pub(crate) fn new(routing: Routing) -> Self {
        use Class::{Read, Structure, Write};
        let dependencies = Dependencies::derive(&[
            Always(Structure, Structure),
            Always(Structure, Write),
            Always(Structure, Read),
            EqualKey(Write, Write),
            EqualKey(Write, Read),
        ]);
        Self { routing, dependencies }
    }

    /// A command that is sent by itself goes by the paper's table.
    #[inline]
    pub(crate) fn access(&self, command: &Command) -> Access {
        use Command::*;
        let mount = match *command {
            Mounted(_, ref request) => return self.request_access(request),
            Create(_, handle) | Open(_, handle) | Opendir(_, handle) => Some(handle.mount),
            Release(handle) | Releasedir(handle) => Some(handle.mount),
            Renew { mount } | Unmount { mount } => Some(mount),
            _ => None,
        };
        let keys = command.inodes().into_iter().map(InodeId::key).chain(mount.map(Key));
        self.dependencies.access(class_of(command), keys)
    }

    fn request_access(&self, request: &Request) -> Access {
        match *request {
            Request::Call { ref command, hint, .. } => {
                self.narrowed(class_of(command), command.inodes().into_iter().chain(hint))
            }
            Request::Claim { ref inodes, level: Level::None, wants_grants: false } => {
                self.narrowed(Class::Read, inodes.iter().copied())
            }
            Request::Claim { ref inodes, .. } => {
                self.narrowed(Class::Structure, inodes.iter().copied())
            }
            Request::Release { inode, answers: None, .. } => {
                self.narrowed(Class::Structure, [inode])
            }
            Request::Release { inode, .. } => Access::all_on([inode.key()]),
            Request::WriteBack { inode, .. }
            | Request::Lock(inode, _)
            | Request::JoinLock(inode, _) => Access::key(inode.key()),
            Request::TestLock(inode, _) => Access::key(inode.key()).read_only(),
            Request::Mail { .. } | Request::Await(_) => Access::any(),
            // No inode has this key, so the mount's other commands do not wait for these.
            Request::Revoke(_) | Request::Renew => Access::all_on([Key(0)]),
            Request::Resume => Access::all(),
        }
    }

    fn narrowed(&self, class: Class, inodes: impl IntoIterator<Item = InodeId>) -> Access {
        let is_narrowed = class == Class::Structure && self.routing == Routing::Inodes;
        let class = if is_narrowed { Class::Write } else { class };
        self.dependencies.access(class, inodes.into_iter().map(InodeId::key))
    }
}

#[inline]
fn class_of(command: &Command) -> Class {
    match command.effect() {
        Effect::None => Class::Read,
        // The paper sends `utimens` to all groups, though it changes only one inode.
        Effect::Inode if !matches!(command, Command::Utimens { .. }) => Class::Write,
        _ => Class::Structure,
    }
}
