//! The section `dev`, which both kinds of project file have.

use std::path::Path;

use anyhow::Result;
use espalier_protocol::StringMap;

use super::resolve;
use super::section::Section;
use crate::args;
use crate::output::note;
use crate::project::{Companion, DevSettings};

pub fn read(mut dev: Section, directory: &Path) -> Result<DevSettings> {
    let mut companions = Vec::new();
    for section in dev.tables("components")? {
        companions.extend(companion(section, directory)?);
    }
    let service = dev.text("service_file")?;
    companions
        .extend(service.map(|file| Companion { path: resolve(directory, &file), ..Companion::default() }));
    let mut config = config(&mut dev, "configs")?;
    config.extend(self::config(&mut dev, "config")?);
    let address = dev.text("address")?.map(|text| args::address(&text));
    let settings = DevSettings { address, variables: variables(&mut dev)?, config, companions };
    dev.finish();
    Ok(settings)
}

/// The table `environment` of `owner`. wash 2 has the variables one level down, under `config`.
pub fn variables(owner: &mut Section) -> Result<StringMap> {
    let mut environment = owner.table("environment")?;
    let has_layers = environment.has_table("config")
        || ["configFrom", "secretFrom"].iter().any(|key| environment.has_list(key));
    if !has_layers {
        return environment.into_values();
    }
    let values = environment.values("config")?;
    environment.finish();
    Ok(values)
}

/// A table of values or, as wash 1.x has it, a list in which each item has `values` or names a stored configuration.
fn config(dev: &mut Section, key: &str) -> Result<StringMap> {
    if !dev.has_list(key) {
        return dev.values(key);
    }
    let mut values = StringMap::new();
    for mut item in dev.tables(key)? {
        if item.text("name")?.is_some() && !item.has("values") {
            note(format!(
                "warning: the project's setting {} has no effect here, because the lattice of `wash dev` starts with \
                 no named configuration; give its values as {}",
                item.name("name"),
                item.name("values")
            ));
        }
        values.extend(item.values("values")?);
        item.finish();
    }
    Ok(values)
}

fn companion(mut section: Section, directory: &Path) -> Result<Option<Companion>> {
    if section.has("image") && !section.has("file") {
        note(format!(
            "warning: `wash dev` does not run {}; save the image with `wash pull`, and name that as {}",
            section.name("image"),
            section.name("file")
        ));
        return Ok(None);
    }
    let companion = Companion {
        name: section.text("name")?,
        path: resolve(directory, &section.need("file", "../pricing")?),
        variables: variables(&mut section)?,
        config: section.values("config")?,
    };
    section.finish();
    Ok(Some(companion))
}
