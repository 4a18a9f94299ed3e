//! One host's agent, in this process or behind a launcher.

use std::io::PipeWriter;
use std::process::Command;
use std::sync::{Mutex, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use psmr_local::{Context, Error, Process};
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::agent::{Agent, GREETING, Job, VERSION};
use crate::lines::{self, Lines};
use crate::study::hardware::Machine;
use crate::text::shell_line;

/// How long an agent has to remove its folders before its launcher is killed.
const FAREWELL: Duration = Duration::from_secs(2);
const RETRY_PAUSE: Duration = Duration::from_millis(10);

#[derive(Debug)]
pub(super) struct Host {
    /// Where its nodes listen.
    pub(super) address: String,
    pub(super) machine: Machine,
    link: Mutex<AgentLink>,
}

#[derive(Debug)]
enum AgentLink {
    Local(Agent),
    Remote(Launched),
}

#[derive(Debug)]
struct Launched {
    command: String,
    launcher: Process,
    /// Closing it ends the agent, which killing the launcher may not.
    jobs: Option<PipeWriter>,
    answers: Lines,
}

impl Host {
    pub(super) fn here(agent: Agent) -> Host {
        let link = Mutex::new(AgentLink::Local(agent));
        Host { address: "127.0.0.1".into(), machine: Machine::this(), link }
    }

    /// The `words` are a program and its arguments, which start an agent at the `address`.
    pub(super) fn launch(address: &str, words: &[&str]) -> Result<Host, Error> {
        let mut launched = Launched::start(words)?;
        launched.hear_greeting()?;
        let machine = decode(launched.ask(&Job::Describe)?)?;
        Ok(Host { address: address.into(), machine, link: Mutex::new(AgentLink::Remote(launched)) })
    }

    pub(super) fn ask<T: DeserializeOwned>(&self, job: Job) -> Result<T, Error> {
        decode(match &mut *self.link.lock().unwrap_or_else(PoisonError::into_inner) {
            AgentLink::Local(agent) => agent.work(job)?,
            AgentLink::Remote(launched) => launched.ask(&job)?,
        })
    }
}

impl Launched {
    fn start(words: &[&str]) -> Result<Launched, Error> {
        let command = shell_line(words);
        let mut launcher = Command::new(words[0]);
        launcher.args(&words[1..]);
        let (launcher, jobs, answers) =
            Process::spawn_piped(launcher).trying_to(format_args!("run `{command}`"))?;
        Ok(Launched { command, launcher, jobs: Some(jobs), answers: Lines::of(answers)? })
    }

    fn hear_greeting(&self) -> Result<(), Error> {
        loop {
            let line = serde_json::from_slice::<String>(&self.hear()?).unwrap_or_default();
            match line.strip_prefix(GREETING) {
                Some(VERSION) => return Ok(()),
                Some(other) => return Err(self.blame(&format!("is psmr {other}, not {VERSION}"))),
                None => {}
            }
        }
    }

    fn ask(&mut self, job: &Job) -> Result<Value, Error> {
        let sent = self.jobs.as_mut().is_some_and(|jobs| lines::send(jobs, job).is_ok());
        let line = if sent { self.hear()? } else { return Err(self.blame("has ended")) };
        match serde_json::from_slice::<Result<Value, String>>(&line) {
            Ok(outcome) => outcome.map_err(|cause| self.blame(&format!("says: {cause}"))),
            Err(error) => Err(self.blame(&format!("printed what no agent does: {error}"))),
        }
    }

    fn hear(&self) -> Result<Vec<u8>, Error> {
        self.answers.next()?.ok_or_else(|| self.blame("has ended"))
    }

    fn blame(&self, predicate: &str) -> Error {
        Error::Unavailable(format!("`{}` {predicate}", self.command))
    }
}

impl Drop for Launched {
    fn drop(&mut self) {
        self.jobs = None;
        let started = Instant::now();
        while self.launcher.exit_status().is_none() && started.elapsed() < FAREWELL {
            thread::sleep(RETRY_PAUSE);
        }
    }
}

fn decode<T: DeserializeOwned>(answer: Value) -> Result<T, Error> {
    serde_json::from_value(answer).trying_to("understand an agent")
}
