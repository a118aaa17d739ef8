//! Starting the workers, and calling on them from other threads.

use std::any::Any;
use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;

use anyhow::Result;
use ldn_api::config::Config;
use ldn_engine::Engine;

use super::mailbox::{Job, Mailbox};
use super::schedule;
use super::timebase::Timebase;
use super::{Notices, Ports, Worker};
use crate::lock;
use crate::xsk::{Memory, Pool};

/// The items that one job in a poll loop deals with. It takes a few microseconds.
const CHUNK: usize = 64;

struct Call<F, R> {
    work: Option<F>,
    result: Option<R>,
}

impl<F: FnOnce(&mut Worker) -> R + Send + 'static, R: Send + 'static> Job for Call<F, R> {
    fn run(&mut self, worker: &mut Worker) {
        self.result = self.work.take().map(|work| work(worker));
    }
}

/// The running workers.
pub struct Workers {
    /// Each with the lock that its callers take turns on. The worker never touches that.
    mailboxes: Vec<(Arc<Mailbox>, Mutex<()>)>,
}

impl Workers {
    /// The frames that can be on their way to one of several workers.
    pub fn handover_frames(config: &Config) -> usize {
        if config.poll.workers() > 1 { config.poll.ring_frames as usize } else { 1 }
    }

    pub fn start(
        config: &Config,
        seed: u64,
        memory: &'static Memory,
        notices: &Arc<Notices>,
    ) -> Result<Self> {
        let mailboxes = (0..config.poll.workers())
            .map(|_| Mailbox::new(Self::handover_frames(config)).map(Arc::new));
        let mailboxes = mailboxes.collect::<Result<Vec<_>, _>>()?;
        let mut time = Timebase::new(config);
        let host = time.now();
        for (index, mailbox) in mailboxes.iter().enumerate() {
            let engine = Engine::for_worker(config, seed, host, index);
            let io = Ports::new(
                config.ports.len(),
                Pool::new(memory, mailboxes.len() == 1),
                mailboxes.clone(),
                notices.clone(),
            );
            let mut worker = Worker::new(config, engine, io, mailbox.clone(), time)?;
            let (poll, (report, outcome)) = (config.poll.clone(), mpsc::channel());
            std::thread::Builder::new().name(format!("ldn-poll{index}")).spawn(move || {
                let scheduled = schedule::become_worker(&poll, index);
                let ready = scheduled.is_ok();
                if report.send(scheduled).is_ok() && ready {
                    worker.run();
                }
            })?;
            outcome.recv()??;
        }
        Ok(Self {
            mailboxes: mailboxes.into_iter().map(|mailbox| (mailbox, Mutex::new(()))).collect(),
        })
    }

    pub fn count(&self) -> usize {
        self.mailboxes.len()
    }

    /// Runs `work` in a worker's poll loop at its next cycle boundary, and waits for the result.
    ///
    /// It must be brief, and must return whatever it owns on the heap, to be freed here.
    pub fn call<F, R>(&self, worker: usize, work: F) -> R
    where
        F: FnOnce(&mut Worker) -> R + Send + 'static,
        R: Send + 'static,
    {
        let (mailbox, turn) = &self.mailboxes[worker];
        let _turn = lock(turn);
        let posted = mailbox.jobs.push(Box::new(Call { work: Some(work), result: None::<R> }));
        assert!(posted.is_ok(), "callers take turns");
        mailbox.ring();
        // Polling spares the worker a system call to wake us.
        let job: Box<dyn Any> = loop {
            std::thread::sleep(Duration::from_micros(20));
            if let Some(job) = mailbox.done.pop() {
                break job;
            }
        };
        job.downcast::<Call<F, R>>()
            .ok()
            .and_then(|call| call.result)
            .expect("the job came back done")
    }

    /// Runs `work` on each item in the worker that it names, a few in each cycle, and returns the
    /// results in the items' order.
    pub fn each<T: Send + 'static, R: Send + 'static>(
        &self,
        items: impl IntoIterator<Item = (usize, T)>,
        work: fn(&mut Worker, T) -> R,
    ) -> Vec<R> {
        let mut items: Vec<(usize, (usize, T))> = items.into_iter().enumerate().collect();
        items.sort_by_key(|(_, (worker, _))| *worker);
        let (mut results, mut items) =
            (Vec::with_capacity(items.len()), items.into_iter().peekable());
        while let Some(&(_, (worker, _))) = items.peek() {
            let mut chunk: Vec<_> =
                std::iter::from_fn(|| items.next_if(|it| it.1.0 == worker)).take(CHUNK).collect();
            let mut done = Vec::with_capacity(chunk.len());
            let (_, done) = self.call(worker, move |worker| {
                done.extend(chunk.drain(..).map(|(place, (_, item))| (place, work(worker, item))));
                (chunk, done)
            });
            results.extend(done);
        }
        results.sort_by_key(|(place, _)| *place);
        results.into_iter().map(|(_, result)| result).collect()
    }

    /// Runs a copy of `work` in each worker in turn.
    pub fn call_all<F, R>(&self, work: F) -> Vec<R>
    where
        F: FnOnce(&mut Worker) -> R + Clone + Send + 'static,
        R: Send + 'static,
    {
        (0..self.count()).map(|worker| self.call(worker, work.clone())).collect()
    }
}
