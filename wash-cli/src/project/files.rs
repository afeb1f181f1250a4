//! Reading a project from `wasmcloud.toml` or `.wash/config.yaml`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use espalier_protocol::StringMap;
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::Value;

use super::{Companion, DevSettings, Identity, Project, Recipe, Target};
use crate::args;
use crate::output::note;

const TOML: &str = "wasmcloud.toml";
const YAML: [&str; 2] = [".wash/config.yaml", ".wash/config.yml"];

/// The settings of a section that mean nothing here.
type Others = BTreeMap<String, IgnoredAny>;
/// Values that people write with or without quotes.
type Scalars = BTreeMap<String, Value>;

#[derive(Deserialize)]
struct TomlFile {
    name: Option<String>,
    version: Option<String>,
    revision: Option<i32>,
    language: String,
    #[serde(rename = "type")]
    kind: Option<String>,
    path: Option<PathBuf>,
    wit: Option<PathBuf>,
    build: Option<PathBuf>,
    #[serde(default, alias = "actor")]
    component: ComponentSection,
    #[serde(default)]
    rust: ToolSection,
    #[serde(default)]
    go: ToolSection,
    #[serde(default)]
    tinygo: ToolSection,
    #[serde(default)]
    registry: RegistrySection,
    #[serde(default)]
    dev: DevSection,
    #[serde(flatten)]
    others: Others,
}

#[derive(Default, Deserialize)]
struct ComponentSection {
    claims: Option<Vec<String>>,
    call_alias: Option<String>,
    tags: Option<Vec<String>>,
    key_directory: Option<PathBuf>,
    wasm_target: Option<Target>,
    wit_world: Option<String>,
    build_command: Option<String>,
    build_artifact: Option<PathBuf>,
    destination: Option<PathBuf>,
    #[serde(flatten)]
    others: Others,
}

#[derive(Default, Deserialize)]
struct ToolSection {
    #[serde(alias = "cargo_path", alias = "go_path", alias = "tinygo_path")]
    program: Option<PathBuf>,
    target_path: Option<PathBuf>,
    #[serde(default)]
    debug: bool,
    #[serde(flatten)]
    others: Others,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct RegistrySection {
    pull: PullSection,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct PullSection {
    sources: Vec<PullSource>,
}

#[derive(Deserialize)]
struct PullSource {
    target: String,
    source: String,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct DevSection {
    address: Option<String>,
    environment: Scalars,
    config: ConfigSection,
    components: Vec<CompanionSection>,
    #[serde(flatten)]
    others: Others,
}

/// A table of values, or a list of tables as later versions of wasmCloud have it.
#[derive(Deserialize)]
#[serde(untagged, expecting = "a table of values")]
enum ConfigSection {
    Values(Scalars),
    Listed(Vec<ListedValues>),
}

impl Default for ConfigSection {
    fn default() -> Self {
        Self::Values(Scalars::new())
    }
}

#[derive(Deserialize)]
struct ListedValues {
    values: Scalars,
}

#[derive(Deserialize)]
struct CompanionSection {
    name: Option<String>,
    file: PathBuf,
    #[serde(default)]
    config: Scalars,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct YamlFile {
    #[serde(rename = "version")]
    _version: Option<IgnoredAny>,
    #[serde(rename = "new")]
    _new: Option<IgnoredAny>,
    build: Option<BuildSection>,
    dev: Option<DevSection>,
    workload: Option<WorkloadSection>,
    wit: Option<WitSection>,
    #[serde(flatten)]
    others: Others,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct BuildSection {
    command: Option<String>,
    component_path: Option<PathBuf>,
    env: Scalars,
    #[serde(flatten)]
    others: Others,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct WorkloadSection {
    environment: Layer,
    config: Scalars,
    #[serde(flatten)]
    others: Others,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Layer {
    config: Scalars,
    #[serde(flatten)]
    others: Others,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct WitSection {
    skip_fetch: bool,
    wit_dir: Option<PathBuf>,
    sources: StringMap,
    #[serde(flatten)]
    others: Others,
}

impl Project {
    /// The project in `given`, which is its directory or its file.
    pub fn read(given: &Path) -> Result<Self> {
        let given = given.canonicalize().with_context(|| format!("cannot read {}", given.display()))?;
        let candidates = [given.clone(), given.join(TOML), given.join(YAML[0]), given.join(YAML[1])];
        let Some(file) = candidates.into_iter().find(|file| file.is_file()) else {
            bail!("{} has neither {TOML} nor {}; `wash new` makes a project", given.display(), YAML[0]);
        };
        let (text, mut directory) = (args::text_file(&file)?, file.parent().unwrap_or(&file));
        let project = if file.extension().is_some_and(|extension| extension == "toml") {
            toml::from_str(&text).map_err(Into::into).and_then(|parsed| from_toml(parsed, directory))
        } else {
            directory = directory.parent().filter(|_| directory.ends_with(".wash")).unwrap_or(directory);
            let mut options = serde_saphyr::Options::default();
            options.strict_booleans = true;
            serde_saphyr::from_str_with_options(&text, options)
                .map_err(Into::into)
                .and_then(|parsed| from_yaml(parsed, directory))
        };
        let project = project.with_context(|| format!("cannot read {}", file.display()))?;
        let name = &project.identity.name;
        ensure!(
            !name.is_empty() && !name.contains(['/', '\0']),
            "{name:?} cannot name a file; give {} another name",
            file.display()
        );
        Ok(project)
    }

    fn plain(directory: &Path) -> Self {
        let identity = Identity::named(&directory.file_name().unwrap_or_default().to_string_lossy());
        Self {
            directory: directory.into(),
            output: directory.join("build"),
            wit: directory.join("wit"),
            identity,
            ..Self::default()
        }
    }
}

fn from_toml(file: TomlFile, directory: &Path) -> Result<Project> {
    let TomlFile { component, rust, go, tinygo, .. } = &file;
    warn_of(&[
        ("", &file.others),
        ("component.", &component.others),
        ("rust.", &rust.others),
        ("go.", &go.others),
        ("tinygo.", &tinygo.others),
    ]);
    let mut project =
        Project::plain(&file.path.as_ref().map_or(directory.to_owned(), |path| directory.join(path)));
    let within = |path: &Option<PathBuf>| {
        let path = path.as_ref()?;
        let at_home = path.strip_prefix("~").ok().and_then(|rest| Some(std::env::home_dir()?.join(rest)));
        Some(at_home.unwrap_or_else(|| project.directory.join(path)))
    };
    // A lone word is looked for on the PATH.
    let program =
        |tool: &ToolSection| within(&tool.program).filter(|path| path.exists()).or(tool.program.clone());
    let recipe = match (
        file.language.to_lowercase().as_str(),
        &component.build_command,
        within(&component.build_artifact),
    ) {
        (_, Some(line), Some(artifact)) => Recipe::Command { line: line.clone(), artifact },
        (_, Some(line), None) => {
            let name = file.name.as_ref().unwrap_or(&project.identity.name);
            Recipe::Command {
                line: line.clone(),
                artifact: project.directory.join(format!("build/{name}.wasm")),
            }
        }
        ("rust", ..) => Recipe::Rust {
            cargo: program(rust),
            target_directory: within(&rust.target_path),
            is_debug: rust.debug,
        },
        ("go", ..) => Recipe::Go(program(go)),
        ("tinygo", ..) => Recipe::TinyGo(program(tinygo)),
        (other, ..) => {
            bail!("the language {other:?} needs component.build_command; only rust, go and tinygo do not")
        }
    };
    let (wit, output) = (within(&file.wit), within(&file.build));
    (project.destination, project.identity.key_directory) =
        (within(&component.destination), within(&component.key_directory));
    (project.wit, project.output) = (wit.unwrap_or(project.wit), output.unwrap_or(project.output));
    project.is_classic = match file.kind.as_deref() {
        Some("actor") => component.wit_world.is_none() && component.wasm_target != Some(Target::Preview2),
        Some("component") | None => false,
        Some(other) => bail!(
            "the type {other:?} is not built here, only actor and component; pack a provider with `wash par create`"
        ),
    };
    (project.recipe, project.target, project.world) =
        (recipe, component.wasm_target, component.wit_world.clone());
    project.sources =
        file.registry.pull.sources.into_iter().map(|entry| (entry.target, entry.source)).collect();
    project.identity = Identity {
        name: file.name.unwrap_or(project.identity.name),
        version: file.version,
        revision: file.revision,
        claims: file.component.claims,
        alias: file.component.call_alias,
        tags: file.component.tags.unwrap_or_default(),
        ..project.identity
    };
    project.dev = dev(file.dev, &project.directory)?;
    Ok(project)
}

fn from_yaml(file: YamlFile, directory: &Path) -> Result<Project> {
    let (build, workload, wit) =
        (file.build.unwrap_or_default(), file.workload.unwrap_or_default(), file.wit.unwrap_or_default());
    warn_of(&[
        ("", &file.others),
        ("build.", &build.others),
        ("workload.", &workload.others),
        ("wit.", &wit.others),
    ]);
    warn_of(&[("workload.environment.", &workload.environment.others)]);
    let mut project = Project::plain(directory);
    project.recipe = match (build.command, build.component_path) {
        (Some(line), Some(artifact)) => Recipe::Command { line, artifact: directory.join(artifact) },
        (None, None) if directory.join("Cargo.toml").exists() => Recipe::default(),
        _ => bail!("it needs both build.command and build.component_path, the file that the command makes"),
    };
    (project.variables, project.sources, project.skips_fetch) =
        (texts(build.env)?, wit.sources, wit.skip_fetch);
    project.wit = wit.wit_dir.map_or(project.wit, |path| directory.join(path));
    project.dev = dev(file.dev.unwrap_or_default(), directory)?;
    project.dev.variables.extend(texts(workload.environment.config)?);
    project.dev.config.extend(texts(workload.config)?);
    Ok(project)
}

fn dev(section: DevSection, directory: &Path) -> Result<DevSettings> {
    warn_of(&[("dev.", &section.others)]);
    let config = match section.config {
        ConfigSection::Values(values) => values,
        ConfigSection::Listed(tables) => tables.into_iter().flat_map(|table| table.values).collect(),
    };
    let companion = |CompanionSection { name, file, config }| {
        Ok(Companion { name, path: directory.join(file), config: texts(config)? })
    };
    let companions = section.components.into_iter().map(companion).collect::<Result<_>>()?;
    Ok(DevSettings {
        address: section.address,
        variables: texts(section.environment)?,
        config: texts(config)?,
        companions,
    })
}

fn texts(values: Scalars) -> Result<StringMap> {
    let text = |(name, value): (String, Value)| match value {
        Value::String(text) => Ok((name, text)),
        Value::Bool(_) | Value::Number(_) => Ok((name, value.to_string())),
        _ => bail!("the value of {name} is not text; put it in quotes"),
    };
    values.into_iter().map(text).collect()
}

fn warn_of(sections: &[(&str, &Others)]) {
    for (section, others) in sections {
        others.keys().for_each(|name| {
            note(format!("warning: the project's setting {section}{name} has no effect here"))
        });
    }
}
