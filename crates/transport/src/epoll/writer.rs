//! A thread that writes files, which epoll cannot wait for.

use std::io;
use std::os::unix::fs::FileExt;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread::{self, JoinHandle};

use crate::Waker;
use crate::file::FileWrite;

type Attempt = (FileWrite, io::Result<usize>);

pub(super) struct Writer {
    waker: Waker,
    /// Started by the first write.
    thread: Option<(Sender<FileWrite>, JoinHandle<()>)>,
    report: Sender<Attempt>,
    reports: Receiver<Attempt>,
}

impl Writer {
    pub(super) fn new(waker: &Waker) -> Writer {
        let (report, reports) = mpsc::channel();
        Writer { waker: waker.clone(), thread: None, report, reports }
    }

    pub(super) fn write_synced(&mut self, write: FileWrite) {
        let refused = match self.queue() {
            Ok(queue) => queue.send(write).err().map(|it| (it.0, io::ErrorKind::BrokenPipe.into())),
            Err(error) => Some((write, error)),
        };
        if let Some((write, error)) = refused {
            report(&self.report, &self.waker, (write, Err(error)));
        }
    }

    pub(super) fn finished(&self) -> impl Iterator<Item = Attempt> {
        self.reports.try_iter()
    }

    fn queue(&mut self) -> io::Result<&Sender<FileWrite>> {
        let thread = self.thread.take().map_or_else(|| self.spawn(), Ok)?;
        Ok(&self.thread.insert(thread).0)
    }

    fn spawn(&self) -> io::Result<(Sender<FileWrite>, JoinHandle<()>)> {
        let (queue, writes) = mpsc::channel::<FileWrite>();
        let (reports, waker) = (self.report.clone(), self.waker.clone());
        let thread = thread::Builder::new().name("psmr-writer".into()).spawn(move || {
            for write in writes {
                let result = write.file.write_at(write.unwritten(), write.offset);
                let result = result.and_then(|written| write.file.sync_data().map(|()| written));
                report(&reports, &waker, (write, result));
            }
        })?;
        Ok((queue, thread))
    }
}

fn report(reports: &Sender<Attempt>, waker: &Waker, attempt: Attempt) {
    // The receiver outlives the thread.
    let _ = reports.send(attempt);
    waker.wake();
}

impl Drop for Writer {
    /// Waits, or a write could land after the file's next user has read it.
    fn drop(&mut self) {
        if let Some((queue, thread)) = self.thread.take() {
            drop(queue);
            let _ = thread.join();
        }
    }
}
