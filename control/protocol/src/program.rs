//! WASI programs, which run by themselves in place of serving calls.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::StringMap;
use crate::lenient::nullable;
use crate::schedule::Assignment;

/// When a program that has ended is started again.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Restart {
    /// A job: it runs once.
    #[default]
    Never,
    /// A job that is tried until it exits with status 0.
    OnFailure,
    /// A service.
    Always,
}

/// The environment variables that an operator gives a guest. They may be secret, so `Debug` shows only names.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Variables(pub StringMap);

impl fmt::Debug for Variables {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.0.keys()).finish()
    }
}

impl Variables {
    /// Checks that a guest would read them as they were given.
    pub fn check(&self) -> Result<(), String> {
        let is_bad = |(name, value): (&String, &String)| {
            name.is_empty() || name.contains(['=', '\0']) || value.contains('\0')
        };
        match self.0.iter().any(is_bad) {
            true => Err("a variable's name is empty or has '=', or a name or value has a NUL".to_owned()),
            false => Ok(()),
        }
    }
}

/// `run`: starts a program.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct StartProgram {
    /// The host that is to run it; the subject decides.
    pub host_id: String,
    /// Names it on its host. No other program may be running there under this name.
    pub name: String,
    /// Where to fetch it.
    pub reference: String,
    /// Its arguments, which follow its name.
    #[serde(deserialize_with = "nullable")]
    pub args: Vec<String>,
    /// Its environment.
    #[serde(deserialize_with = "nullable")]
    pub env: Variables,
    /// Its exact code, and further values, which `env` overrides.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub assignment: Option<Assignment>,
    /// What follows its end.
    pub restart: Restart,
    /// Who asks for it.
    #[serde(deserialize_with = "nullable")]
    pub annotations: StringMap,
    /// Repeated in the event that reports the outcome.
    pub request_id: Option<String>,
}

/// `end`: stops a program, or forgets one that has ended.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct StopProgram {
    /// The host that runs it; the subject decides.
    pub host_id: String,
    /// Its name there.
    pub name: String,
}

/// Where a program is in its life.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ProgramState {
    /// It has ended, and will be started again after a pause.
    Restarting,
    /// It has ended for good.
    Exited,
    /// It has not ended.
    #[default]
    #[serde(other)]
    Running,
}

/// One program on one host.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ProgramSummary {
    /// Its name on its host.
    pub name: String,
    /// The key that its claims and links are under.
    pub actor_id: String,
    /// Tells it from others that had its name.
    pub instance_id: String,
    /// The reference that it was started from, as it was given.
    pub image_ref: String,
    /// What follows its end.
    pub restart: Restart,
    /// Who asked for it.
    pub annotations: StringMap,
    /// Where it is in its life.
    pub state: ProgramState,
    /// How often it has been started again.
    pub restarts: u32,
    /// How many of its latest runs were short, counted no further than a crash loop.
    pub failures: u32,
    /// The status of its latest end. A trap counts as 134.
    pub exit_status: Option<i32>,
    /// Why its latest run was cut short.
    pub error: Option<String>,
}
