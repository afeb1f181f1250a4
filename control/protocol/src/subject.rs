//! Every subject and bucket name of a lattice.

use crate::{Entity, InvalidName, check_entity, check_key, check_token, is_bucket_key};

/// Where control subjects start unless the operator chooses otherwise.
pub const DEFAULT_CONTROL_PREFIX: &str = "wasmbus.ctl";

/// A command addressed to one host.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verb {
    /// `scale`: set an actor's count.
    Scale,
    /// `la`: add to an actor's count.
    StartActor,
    /// `sa`: take from an actor's count.
    StopActor,
    /// `upd`: replace a running actor's code.
    UpdateActor,
    /// `lp`: start a provider.
    StartProvider,
    /// `sp`: stop a provider.
    StopProvider,
    /// `stop`: stop the host.
    StopHost,
    /// `run`: start a program.
    StartProgram,
    /// `end`: stop a program.
    StopProgram,
}

impl Verb {
    /// Every verb that a host serves.
    pub const ALL: &[Self] = &[
        Self::Scale,
        Self::StartActor,
        Self::StopActor,
        Self::UpdateActor,
        Self::StartProvider,
        Self::StopProvider,
        Self::StopHost,
        Self::StartProgram,
        Self::StopProgram,
    ];

    /// The verb as it appears in a subject.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Scale => "scale",
            Self::StartActor => "la",
            Self::StopActor => "sa",
            Self::UpdateActor => "upd",
            Self::StartProvider => "lp",
            Self::StopProvider => "sp",
            Self::StopHost => "stop",
            Self::StartProgram => "run",
            Self::StopProgram => "end",
        }
    }
}

/// A subject of the control interface, without its prefix and lattice.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum ControlSubject {
    /// A command to the host with this id.
    Command(String, Verb),
    /// The inventory of the host with this id.
    Inventory(String),
    /// What a guest has printed on the host with this id.
    Logs(String),
    /// The host with this id looks at its clock and its NATS server.
    Checkup(String),
    /// What the host with this id has counted.
    Stats(String),
    /// The host with this id copies an actor's calls for a while.
    Spy(String),
    /// The host with this id gets an image ready to start.
    Prepare(String),
    /// The host with this id sets a label.
    PutLabel(String),
    /// The host with this id removes a label.
    DeleteLabel(String),
    /// One host stores, for this actor or provider, the value of this key.
    PutConfig(String, String),
    /// One host removes a key of this actor or provider, or all of them.
    DeleteConfig(String, Option<String>),
    /// One host reads a key of this actor or provider, or all of them.
    GetConfig(String, Option<String>),
    /// Every host describes itself.
    PingHosts,
    /// One host lists the lattice's links.
    GetLinks,
    /// One host lists the lattice's claims.
    GetClaims,
    /// Hosts bid to run an actor.
    AuctionActor,
    /// Hosts bid to run a provider.
    AuctionProvider,
    /// One host stores a link.
    PutLink,
    /// One host removes a link.
    DeleteLink,
    /// Every host takes registry credentials.
    PutRegistries,
    /// Every Espalier host reports how its providers fare with their links.
    LinkStatus,
    /// One Espalier host releases an actor's key and alias.
    ForgetClaims,
    /// One Espalier host says what a component imports and exports.
    GetShape,
    /// One Espalier host changes a named configuration or secret.
    PutValues,
    /// One Espalier host reads one, or lists them.
    GetValues,
    /// One Espalier host removes one.
    DeleteValues,
    /// One Espalier host makes sure that the lattice has a store for artifacts, and describes itself.
    OpenArtifacts,
    /// Every Espalier host answers the scheduler's leader.
    Survey,
}

impl ControlSubject {
    /// The id of the one host that it is addressed to.
    pub fn host(&self) -> Option<&str> {
        match self {
            Self::Command(host, _)
            | Self::Inventory(host)
            | Self::Logs(host)
            | Self::Checkup(host)
            | Self::Stats(host)
            | Self::Spy(host)
            | Self::Prepare(host)
            | Self::PutLabel(host)
            | Self::DeleteLabel(host) => Some(host),
            _ => None,
        }
    }

    /// Checks that the names in it are what they should be, and so cannot change its meaning.
    pub fn check(&self) -> Result<(), InvalidName> {
        match self {
            Self::PutConfig(entity, key) => check_config(entity, Some(key)),
            Self::DeleteConfig(entity, key) | Self::GetConfig(entity, key) => {
                check_config(entity, key.as_deref())
            }
            other => other.host().map_or(Ok(()), |host| check_key("host id", host, 'N')),
        }
    }
}

/// A key ends a subject, and is part of a key in a bucket.
fn check_config(entity: &str, key: Option<&str>) -> Result<(), InvalidName> {
    check_entity("entity id", entity)?;
    match key.filter(|key| key.len() > 256 || !is_bucket_key(key)) {
        Some(key) => Err(InvalidName::new(
            "config key",
            key,
            "use up to 256 ASCII letters, digits, '-', '_', '/' and '=', with single dots between them",
        )),
        None => Ok(()),
    }
}

/// The subjects that hold no name.
const LATTICE_WIDE: &[(&str, ControlSubject)] = &[
    ("ping.hosts", ControlSubject::PingHosts),
    ("get.links", ControlSubject::GetLinks),
    ("get.claims", ControlSubject::GetClaims),
    ("auction.actor", ControlSubject::AuctionActor),
    ("auction.provider", ControlSubject::AuctionProvider),
    ("linkdefs.put", ControlSubject::PutLink),
    ("linkdefs.del", ControlSubject::DeleteLink),
    ("registries.put", ControlSubject::PutRegistries),
    ("espalier.links.status", ControlSubject::LinkStatus),
    ("espalier.claims.forget", ControlSubject::ForgetClaims),
    ("espalier.shape", ControlSubject::GetShape),
    ("espalier.values.put", ControlSubject::PutValues),
    ("espalier.values.get", ControlSubject::GetValues),
    ("espalier.values.del", ControlSubject::DeleteValues),
    ("espalier.artifacts", ControlSubject::OpenArtifacts),
    ("espalier.survey", ControlSubject::Survey),
];

/// Prints and parses the subjects of one lattice.
#[derive(Debug, Clone)]
pub struct Subjects {
    lattice: String,
    /// `<prefix>.<lattice>.`
    control: String,
}

impl Subjects {
    /// Fails if either name could change the meaning of a subject, or cannot name a bucket.
    pub fn new(lattice: &str, control_prefix: &str) -> Result<Self, InvalidName> {
        check_token("lattice name", lattice)?;
        if !lattice.bytes().all(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_')) {
            return Err(InvalidName::new("lattice name", lattice, "use ASCII letters, digits, '-' and '_'"));
        }
        control_prefix.split('.').try_for_each(|token| check_token("control prefix part", token))?;
        Ok(Self { lattice: lattice.to_owned(), control: format!("{control_prefix}.{lattice}.") })
    }

    /// The lattice's name.
    pub fn lattice(&self) -> &str {
        &self.lattice
    }

    /// Where the control subjects of this and other lattices start.
    pub fn control_prefix(&self) -> &str {
        &self.control[..self.control.len() - self.lattice.len() - 2]
    }

    /// The whole subject for a control request.
    pub fn control(&self, subject: &ControlSubject) -> String {
        let base = &self.control;
        match subject {
            ControlSubject::Command(host, verb) => format!("{base}cmd.{host}.{}", verb.as_str()),
            ControlSubject::Inventory(host) => format!("{base}get.{host}.inv"),
            ControlSubject::Logs(host) => format!("{base}get.{host}.logs"),
            ControlSubject::Checkup(host) => format!("{base}get.{host}.checkup"),
            ControlSubject::Stats(host) => format!("{base}get.{host}.stats"),
            ControlSubject::Spy(host) => format!("{base}cmd.{host}.spy"),
            ControlSubject::Prepare(host) => format!("{base}get.{host}.prepare"),
            ControlSubject::PutLabel(host) => format!("{base}labels.{host}.put"),
            ControlSubject::DeleteLabel(host) => format!("{base}labels.{host}.del"),
            ControlSubject::PutConfig(entity, key) => format!("{base}config.put.{entity}.{key}"),
            ControlSubject::DeleteConfig(entity, Some(key)) => format!("{base}config.del.{entity}.{key}"),
            ControlSubject::DeleteConfig(entity, None) => format!("{base}config.clear.{entity}"),
            ControlSubject::GetConfig(entity, Some(key)) => format!("{base}get.config.{entity}.{key}"),
            ControlSubject::GetConfig(entity, None) => format!("{base}get.config.{entity}"),
            other => {
                let tail = LATTICE_WIDE.iter().find(|(_, subject)| subject == other);
                format!("{base}{}", tail.map_or("", |(tail, _)| tail))
            }
        }
    }

    /// The reverse of [`Self::control`].
    pub fn parse_control(&self, subject: &str) -> Option<ControlSubject> {
        let tail = subject.strip_prefix(&self.control)?;
        match tail.splitn(4, '.').collect::<Vec<_>>()[..] {
            ["cmd", host, "spy"] => Some(ControlSubject::Spy(host.to_owned())),
            ["cmd", host, verb] => {
                let verb = Verb::ALL.iter().find(|known| known.as_str() == verb)?;
                Some(ControlSubject::Command(host.to_owned(), *verb))
            }
            ["labels", host, "put"] => Some(ControlSubject::PutLabel(host.to_owned())),
            ["labels", host, "del"] => Some(ControlSubject::DeleteLabel(host.to_owned())),
            ["config", "put", entity, key] => {
                Some(ControlSubject::PutConfig(entity.to_owned(), key.to_owned()))
            }
            ["config", "del", entity, key] => {
                Some(ControlSubject::DeleteConfig(entity.to_owned(), Some(key.to_owned())))
            }
            // Client 0.33 says `del` where it means `clear`.
            ["config", "clear" | "del", entity] => {
                Some(ControlSubject::DeleteConfig(entity.to_owned(), None))
            }
            ["get", "config", entity, key] => {
                Some(ControlSubject::GetConfig(entity.to_owned(), Some(key.to_owned())))
            }
            ["get", "config", entity] => Some(ControlSubject::GetConfig(entity.to_owned(), None)),
            ["get", host, "logs"] => Some(ControlSubject::Logs(host.to_owned())),
            ["get", host, "checkup"] => Some(ControlSubject::Checkup(host.to_owned())),
            ["get", host, "stats"] => Some(ControlSubject::Stats(host.to_owned())),
            ["get", host, "prepare"] => Some(ControlSubject::Prepare(host.to_owned())),
            ["get", host, "inv"] => Some(ControlSubject::Inventory(host.to_owned())),
            _ => LATTICE_WIDE.iter().find(|(known, _)| *known == tail).map(|(_, subject)| subject.clone()),
        }
    }

    /// What `host` subscribes to: each subject, with its queue group if only one host is to answer.
    ///
    /// The groups are those of wasmCloud 0.82, so that a mixed lattice also answers once.
    pub fn control_subscriptions(&self, host: &str) -> Vec<(String, Option<String>)> {
        let base = &self.control;
        let mut subscriptions = vec![
            (format!("{base}cmd.{host}.>"), None),
            (format!("{base}get.{host}.*"), None),
            (format!("{base}labels.{host}.>"), None),
            (format!("{base}config.>"), Some(format!("{base}config"))),
            (format!("{base}get.config.>"), Some(format!("{base}get.config"))),
        ];
        // One subscription keeps a put and a delete in order.
        subscriptions.push((format!("{base}linkdefs.*"), Some(format!("{base}linkdefs"))));
        subscriptions.extend(LATTICE_WIDE.iter().filter(|(tail, _)| !tail.starts_with("linkdefs.")).map(
            |(tail, subject)| {
                let group = match subject {
                    ControlSubject::GetLinks | ControlSubject::GetClaims => Some("get"),
                    ControlSubject::ForgetClaims
                    | ControlSubject::GetShape
                    | ControlSubject::PutValues
                    | ControlSubject::GetValues
                    | ControlSubject::DeleteValues
                    | ControlSubject::OpenArtifacts => Some("espalier"),
                    _ => None,
                };
                (format!("{base}{tail}"), group.map(|group| format!("{base}{group}")))
            },
        ));
        subscriptions
    }

    /// The subject that carries every event.
    pub fn events(&self) -> String {
        format!("wasmbus.evt.{}", self.lattice)
    }

    /// The subject that carries only the events called `name`.
    pub fn event(&self, name: &str) -> String {
        format!("wasmbus.evt.{}.{name}", self.lattice)
    }

    /// The subject on which `target` takes calls.
    pub fn rpc(&self, target: &Entity) -> String {
        if target.is_actor() {
            format!("wasmbus.rpc.{}.{}", self.lattice, target.public_key)
        } else {
            format!("wasmbus.rpc.{}.{}.{}", self.lattice, target.public_key, target.link_name)
        }
    }

    /// The subject on which the host with this id takes direct calls. It agrees on keys on the same with `.hello`.
    pub fn direct(&self, host: &str) -> String {
        format!("wasmbus.rpc.{}.{host}", self.lattice)
    }

    /// Where a host asks which others have room for a call to an actor.
    pub fn room(&self) -> String {
        format!("wasmbus.rpc.{}.room", self.lattice)
    }

    /// The key of the actor that takes calls on `subject`, if one does.
    pub fn parse_actor<'a>(&self, subject: &'a str) -> Option<&'a str> {
        let key = subject.strip_prefix("wasmbus.rpc.")?.strip_prefix(&self.lattice)?.strip_prefix('.')?;
        crate::is_key(key, 'M').then_some(key)
    }

    /// The queue group that every copy of `target` joins.
    pub fn rpc_queue(&self, target: &Entity) -> String {
        if target.is_actor() { self.rpc(target) } else { "rpc".to_owned() }
    }

    /// Where a starting host asks for further settings.
    pub fn config_service(&self) -> String {
        format!("wasmbus.cfg.{}.req", self.lattice)
    }

    /// The bucket of the configuration of actors and providers, which classic hosts share.
    pub fn config_bucket(&self) -> String {
        format!("CONFIGDATA_{}", self.lattice)
    }

    /// The bucket of links and claims, which classic hosts and clients share.
    pub fn lattice_bucket(&self) -> String {
        format!("LATTICEDATA_{}", self.lattice)
    }

    /// The bucket that records which account owns each actor key and alias.
    pub fn owners_bucket(&self) -> String {
        format!("ESPALIEROWNERS_{}", self.lattice)
    }

    /// The bucket of named configuration and secrets.
    pub fn values_bucket(&self) -> String {
        format!("ESPALIERVALUES_{}", self.lattice)
    }

    /// The bucket of applications.
    pub fn applications_bucket(&self) -> String {
        format!("ESPALIERAPPS_{}", self.lattice)
    }

    /// The bucket that says which host leads the scheduler.
    pub fn lease_bucket(&self) -> String {
        format!("ESPALIERLEASE_{}", self.lattice)
    }

    /// The object store of uploaded modules and archives.
    pub fn artifact_store(&self) -> String {
        format!("ESPALIERARTIFACTS_{}", self.lattice)
    }

    /// The bucket of the signed calls that hosts have lately accepted.
    pub fn calls_bucket(&self) -> String {
        format!("ESPALIERCALLS_{}", self.lattice)
    }

    /// The bucket of short-lived keys by which hosts agree who announces a change.
    pub fn once_bucket(&self) -> String {
        format!("ESPALIERONCE_{}", self.lattice)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_control_subject_parses_back() {
        let subjects = Subjects::new("prod", "my.ctl").unwrap();
        let all = (LATTICE_WIDE.iter().map(|(_, subject)| subject.clone()))
            .chain(Verb::ALL.iter().map(|verb| ControlSubject::Command("NH".into(), *verb)))
            .chain(
                [
                    ControlSubject::Inventory,
                    ControlSubject::Checkup,
                    ControlSubject::PutLabel,
                    ControlSubject::DeleteLabel,
                ]
                .map(|to| to("NH".into())),
            )
            .chain([ControlSubject::PutConfig("M".into(), "a.b.c".into())])
            .chain([None, Some("a.b".to_owned())].into_iter().flat_map(|key| {
                [
                    ControlSubject::GetConfig("M".into(), key.clone()),
                    ControlSubject::DeleteConfig("M".into(), key),
                ]
            }));
        for subject in all {
            assert_eq!(subjects.parse_control(&subjects.control(&subject)), Some(subject));
        }
        assert_eq!(subjects.parse_control("my.ctl.other.ping.hosts"), None);
    }

    #[test]
    fn a_config_key_cannot_widen_a_subject() {
        let check = |key: &str| ControlSubject::PutConfig(format!("V{}", "A".repeat(55)), key.into()).check();
        for bad in ["", ">", "a.*", "a..b", ".a", "a b", "é", "a\r\nPUB"] {
            assert!(check(bad).is_err(), "{bad:?}");
        }
        assert!(check("db.main/url_2").is_ok());
    }

    #[test]
    fn a_lattice_name_must_fit_a_subject_and_a_bucket() {
        for bad in ["", "a.b", ">", "é", "a/b"] {
            assert!(Subjects::new(bad, DEFAULT_CONTROL_PREFIX).is_err(), "{bad:?}");
        }
    }
}
