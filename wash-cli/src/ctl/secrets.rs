//! `wash secrets`. Values are sealed and opened here, so NATS carries only what it cannot read.

use anyhow::{Context, Result};
use clap::{Args, Subcommand};
use espalier_claims::{KeyKind, KeyPair, Sealer};
use espalier_protocol::values::{Kind, SetName};

use super::LatticeArgs;
use super::sets::{self, Given};
use crate::output::Report;
use crate::{args, home};

/// Store named secrets, encrypted, for manifests and links to use
#[derive(Subcommand)]
#[command(after_help = "Example:\n  wash secrets put database --file URL=url.txt")]
pub enum Command {
    /// Set keys, and leave the others as they are. Running guests and links get the change
    #[command(
        after_help = "Examples:\n  wash secrets put database URL=redis://:password@db\n  wash secrets put database --file URL=-"
    )]
    Put {
        /// The secret's name
        name: String,
        #[command(flatten)]
        given: Given,
        #[command(flatten)]
        seal: SealArgs,
        #[command(flatten)]
        lattice: LatticeArgs,
    },
    /// Show a secret's keys, and only if asked its values
    #[command(after_help = "Examples:\n  wash secrets get database\n  wash secrets get database URL --show")]
    Get {
        /// The secret's name
        name: String,
        /// The key [default: all]
        key: Option<String>,
        /// Print the values
        #[arg(long)]
        show: bool,
        #[command(flatten)]
        seal: SealArgs,
        #[command(flatten)]
        lattice: LatticeArgs,
    },
    /// List the secrets and their keys
    #[command(after_help = "Example:\n  wash secrets list")]
    List(LatticeArgs),
    /// Remove keys or a whole secret, unless an application or a link needs it
    #[command(alias = "delete", after_help = "Example:\n  wash secrets del database")]
    Del {
        /// The secret's name
        name: String,
        /// The keys [default: the whole secret]
        keys: Vec<String>,
        #[command(flatten)]
        lattice: LatticeArgs,
    },
}

/// Where the key for secrets is. It must be the hosts'.
#[derive(Args)]
#[command(next_help_heading = "Secrets")]
pub struct SealArgs {
    /// The seeds for secrets, or files that hold them, as the hosts have them [default: the cluster seed]
    #[arg(
        long,
        env = "WASMCLOUD_SECRETS_SEED",
        hide_env_values = true,
        value_delimiter = ',',
        value_name = "SEEDS"
    )]
    secrets_seed: Vec<String>,
    /// The hosts' cluster seed, or a file that holds it [default: the lattice's in the key directory]
    #[arg(long, env = "WASMCLOUD_CLUSTER_SEED", hide_env_values = true, value_name = "SEED")]
    cluster_seed: Option<String>,
}

/// The key that signs calls: that of `seed`, or else the one that hosts on this machine use.
pub fn cluster_key(seed: Option<&String>, lattice: &str) -> Result<KeyPair> {
    match seed {
        Some(seed) => KeyKind::Cluster.load(seed).context("cannot use --cluster-seed"),
        None => (home::keys(None)?.get(&format!("{lattice}_cluster"))).context(
            "a call must be signed with the lattice's cluster key; give its seed with --cluster-seed",
        ),
    }
}

impl SealArgs {
    pub fn cluster_key(&self, lattice: &LatticeArgs) -> Result<KeyPair> {
        let context = lattice.context()?;
        let seed =
            self.cluster_seed.as_ref().filter(|seed| !seed.is_empty()).or(context.cluster_seed.as_ref());
        cluster_key(seed, lattice.subjects(&context)?.lattice())
    }

    /// The keys of `--secrets-seed`.
    pub fn load(seeds: &[String]) -> Result<Vec<KeyPair>> {
        let seeds = seeds.iter().filter(|seed| !seed.is_empty());
        seeds.map(|seed| KeyKind::Cluster.load(seed).context("cannot use --secrets-seed")).collect()
    }

    pub fn sealer(&self, lattice: &LatticeArgs) -> Result<Sealer> {
        let context = lattice.context()?;
        let name = lattice.subjects(&context)?.lattice().to_owned();
        let mut keys = Self::load(&self.secrets_seed)?;
        if keys.is_empty() {
            let stored = home::keys(None)?.path(&format!("{name}_cluster"))?;
            let stored = stored.exists().then(|| stored.to_string_lossy().into_owned());
            let seed =
                self.cluster_seed.clone().filter(|seed| !seed.is_empty()).or(context.cluster_seed).or(stored);
            let seed = seed.context("secrets need the hosts' key; give their --secrets-seed or, if they have none, their --cluster-seed")?;
            keys.push(KeyKind::Cluster.load(&seed).context("cannot use --cluster-seed")?);
        }
        Sealer::new(&name, &keys[0], &keys[1..]).map_err(anyhow::Error::msg)
    }
}

impl Command {
    pub async fn run(self) -> Result<Report> {
        let set = |name: &str| SetName::new(Kind::Secret, name);
        match self {
            Self::Put { name, given, seal, lattice } => {
                args::check_not_a_pair(&name)?;
                let values = given.read()?;
                let client = lattice.connect().await?;
                sets::put(&client, set(&name), seal.sealer(&lattice)?.seal(&name, &values)).await
            }
            Self::Get { name, key, show, seal, lattice } => {
                let mut values = sets::fetch(&lattice.connect().await?, &set(&name)).await?;
                if show {
                    values = seal.sealer(&lattice)?.open(&name, &values).map_err(anyhow::Error::msg)?;
                }
                sets::show(&set(&name), values, key, show)
            }
            Self::List(lattice) => sets::names(&lattice.connect().await?, Kind::Secret).await,
            Self::Del { name, keys, lattice } => {
                sets::delete(&lattice.connect().await?, set(&name), keys).await
            }
        }
    }
}
