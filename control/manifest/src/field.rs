//! Reading a tree field by field, and collecting what is wrong with it. No message repeats a value that may be secret.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::Arc;

use espalier_protocol::StringMap;
use espalier_protocol::capability::ProviderInfo;
use espalier_protocol::limits::Limits;
use espalier_protocol::text::nearest;
use espalier_protocol::text::{boolean, excerpt, printable};
use espalier_protocol::values::{Reference, Source};
use serde::Serialize;
use serde_json::Value;

use crate::tree::{Content, Node};
use crate::{ReadContext, render};

/// Of errors, and of warnings.
pub(crate) const MAX_PROBLEMS: usize = 100;

/// Something that is wrong with a manifest, or that has no effect.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[non_exhaustive]
pub struct Problem {
    /// Counted from one.
    pub line: usize,
    /// Such as `spec.components[0].name`, or empty.
    pub field: String,
    /// The cause, and a likely fix.
    pub message: String,
    /// Whether the manifest cannot be used.
    pub is_error: bool,
}

impl Problem {
    pub(crate) fn error(line: usize, message: impl Into<String>) -> Self {
        Self { line, field: String::new(), message: message.into(), is_error: true }
    }

    /// One line, in the form that editors can follow.
    pub fn describe(&self, file: &str) -> String {
        let Self { line, field, message, is_error } = self;
        let severity = if *is_error { "error" } else { "warning" };
        let colon = if field.is_empty() { "" } else { ": " };
        printable(&format!("{file}:{line}: {severity}: {field}{colon}{message}")).into_owned()
    }
}

/// A field that names a set.
#[derive(Debug, Clone)]
pub struct Use {
    /// What it takes.
    pub reference: Reference,
    place: Problem,
}

impl Use {
    /// What is wrong with the field if its set has these `values`, or does not exist.
    pub fn check(&self, values: Option<&StringMap>) -> Option<Problem> {
        let message = Source::Named(self.reference.clone()).read(|_| values.map(Ok)).err()?;
        Some(Problem { message, ..self.place.clone() })
    }
}

pub(crate) struct Reader<'a> {
    context: &'a dyn ReadContext,
    limits: Arc<Limits>,
    /// The warnings, and the errors.
    problems: [RefCell<Vec<Problem>>; 2],
    /// What hosts know each image as, by its node.
    images: RefCell<HashMap<usize, String>>,
    pub uses: RefCell<Vec<Use>>,
}

impl<'a> Reader<'a> {
    pub fn new(context: &'a dyn ReadContext) -> Self {
        Self {
            context,
            limits: context.limits(),
            problems: Default::default(),
            images: RefCell::default(),
            uses: RefCell::default(),
        }
    }

    pub fn root(&'a self, node: &'a Node) -> Field<'a> {
        Field { reader: self, node, line: node.line, path: String::new() }
    }

    pub fn problems(self) -> Vec<Problem> {
        let mut problems = self.problems.map(RefCell::into_inner).concat();
        problems.sort();
        problems.dedup();
        problems
    }
}

/// A place in a document.
#[derive(Clone)]
pub(crate) struct Field<'a> {
    reader: &'a Reader<'a>,
    node: &'a Node,
    line: usize,
    path: String,
}

impl<'a> Field<'a> {
    pub fn limits(&self) -> &Limits {
        &self.reader.limits
    }

    pub fn context(&self) -> &'a dyn ReadContext {
        self.reader.context
    }

    pub fn error(&self, message: impl ToString) {
        self.report(message.to_string(), true);
    }

    pub fn warn(&self, message: impl ToString) {
        self.report(message.to_string(), false);
    }

    fn report(&self, message: String, is_error: bool) {
        let mut problems = self.reader.problems[usize::from(is_error)].borrow_mut();
        let (message, field) = match problems.len() {
            ..MAX_PROBLEMS => (excerpt(&message, 600), self.path.clone()),
            MAX_PROBLEMS => ("there are more like these, which are not listed".to_owned(), String::new()),
            _ => return,
        };
        problems.push(Problem { line: self.line, field, message, is_error });
    }

    /// Reports the error of `outcome`, if it is one.
    pub fn check<T>(&self, outcome: Result<T, impl ToString>) -> Option<T> {
        outcome.map_err(|error| self.error(error)).ok()
    }

    pub fn is_map(&self) -> bool {
        matches!(self.node.shape, Content::Map(_))
    }

    pub fn is_list(&self) -> bool {
        matches!(self.node.shape, Content::List(_))
    }

    fn child(&self, (key, line, node): &'a (String, usize, Node)) -> Self {
        let path =
            format!("{}{}{}", self.path, if self.path.is_empty() { "" } else { "." }, excerpt(key, 60));
        Self { reader: self.reader, node, line: *line, path }
    }

    /// `None` if it is missing or null.
    pub fn get(&self, key: &str) -> Option<Self> {
        let Content::Map(entries) = &self.node.shape else { return None };
        entries.iter().find(|(name, _, node)| name == key && !node.is_null()).map(|entry| self.child(entry))
    }

    /// Like [`Self::get`], and its absence is an error. `example` is a value that would do.
    pub fn need(&self, key: &str, example: &str) -> Option<Self> {
        let field = self.get(key);
        // A key that is misspelt has an error of its own.
        let is_misspelt = |entries: &[(String, usize, Node)]| {
            entries.iter().any(|(name, ..)| name != key && nearest(name, [key]).is_some())
        };
        if field.is_none() && matches!(&self.node.shape, Content::Map(entries) if !is_misspelt(entries)) {
            self.error(format!("{key} is missing; add `{key}: {example}`"));
        }
        field
    }

    /// Reports each key that is not `known`. `unhonoured` says for some of them why they have no effect.
    pub fn expect(&self, known: &[&str], unhonoured: &[(&str, &str)]) -> &Self {
        let absent: Vec<&str> = known.iter().copied().filter(|key| self.get(key).is_none()).collect();
        for (key, field) in self.entries().into_iter().filter(|(key, _)| !known.contains(key)) {
            match (unhonoured.iter().find(|(name, _)| *name == key), nearest(key, absent.iter().copied())) {
                (Some(_), _) if field.node.is_null() => {}
                (Some((_, why)), _) => field.warn(format!("it has no effect: {why}")),
                (None, Some(meant)) => field.error(format!("there is no such field; did you mean {meant}?")),
                (None, None) => {
                    field.warn(format!("it has no effect: only {} are read here", known.join(", ")))
                }
            }
        }
        self
    }

    pub fn entries(&self) -> Vec<(&'a str, Self)> {
        match &self.node.shape {
            Content::Map(entries) => {
                entries.iter().map(|entry| (entry.0.as_str(), self.child(entry))).collect()
            }
            _ => self.mismatch("a map, with `name: value` on each line").unwrap_or_default(),
        }
    }

    pub fn items(&self) -> Vec<Self> {
        let item = |(index, node): (usize, &'a Node)| Self {
            reader: self.reader,
            node,
            line: node.line,
            path: format!("{}[{index}]", self.path),
        };
        match &self.node.shape {
            Content::List(items) => items.iter().enumerate().map(item).collect(),
            _ => self.mismatch("a list, with `- ` before each item").unwrap_or_default(),
        }
    }

    pub fn text(&self) -> Option<&'a str> {
        match &self.node.shape {
            Content::Text { text, .. } => {
                if self.context().variables().is_some()
                    && text.split_once("${").is_some_and(|(_, rest)| rest.contains('}'))
                {
                    self.warn("a ${NAME} in it stays as it is; set that variable, or give a default as ${NAME:-default}");
                }
                Some(text)
            }
            _ => self.mismatch("text, in quotes if it has brackets or `: `"),
        }
    }

    fn mismatch<T>(&self, expected: &str) -> Option<T> {
        let found = match self.node.shape {
            Content::Null => "nothing",
            Content::Text { .. } => "text",
            Content::List(_) => "a list",
            Content::Map(_) => "a map",
        };
        self.error(format!("found {found}, and expected {expected}"));
        None
    }

    pub fn number(&self) -> Option<u32> {
        self.check(
            self.text()?.parse().map_err(|_| format!("expected a whole number from 0 to {}", u32::MAX)),
        )
    }

    /// The text, if it is one of `choices`.
    pub fn one_of(&self, choices: &[&str]) -> Option<&'a str> {
        let text = self.text()?;
        if !choices.contains(&text) {
            self.error(format!("{:?} is not known; {}", excerpt(text, 80), hint(text, choices)));
        }
        choices.contains(&text).then_some(text)
    }

    /// The items of the list under `key`, if there is one.
    pub fn list(&self, key: &str) -> Vec<Self> {
        self.get(key).map(|list| list.items()).unwrap_or_default()
    }

    /// The text under `key`, if there is any.
    pub fn string(&self, key: &str) -> Option<String> {
        self.get(key)?.text().map(str::to_owned)
    }

    pub fn is_set(&self, key: &str) -> bool {
        let read = |flag: Self| flag.check(boolean(flag.text()?).ok_or("expected true or false"));
        self.get(key).and_then(read) == Some(true)
    }

    /// The map of texts under `key`, in which null is empty.
    pub fn strings(&self, key: &str) -> StringMap {
        let entries = self.get(key).map(|map| map.entries()).unwrap_or_default();
        let text = |value: &Self| if value.node.is_null() { Some("") } else { value.text() };
        entries
            .iter()
            .filter_map(|(name, value)| Some(((*name).to_owned(), text(value)?.to_owned())))
            .collect()
    }

    /// Notes that this field makes `reference`.
    pub fn uses(&self, reference: Reference) -> Reference {
        let place = Problem { field: self.path.clone(), ..Problem::error(self.line, "") };
        self.reader.uses.borrow_mut().push(Use { reference: reference.clone(), place });
        reference
    }

    /// This field as a reference that hosts can fetch. It is empty after an error.
    pub fn image(&self) -> String {
        self.text().map(|given| self.image_as(given)).unwrap_or_default()
    }

    /// Like [`Self::image`], where the field stands for `given`.
    pub fn image_as(&self, given: &str) -> String {
        // The stored document keeps this spelling, because it also chooses the provider's defaults.
        if let Some(builtin) = crate::builtin_reference(given) {
            return self.check(self.context().image(&builtin)).unwrap_or_default();
        }
        let reference = self.check(self.context().image(given)).unwrap_or_default();
        self.reader.images.borrow_mut().insert(self.node.id, reference.clone());
        reference
    }

    /// Warns of each of `values` that `builtin` does not read, or would refuse.
    pub fn check_values(&self, values: &StringMap, builtin: Option<ProviderInfo>) {
        builtin.iter().flat_map(|builtin| builtin.warnings(values)).for_each(|warning| self.warn(warning));
    }

    pub fn json(&self) -> Value {
        render::json(self.node, &self.reader.images.borrow(), false)
    }

    /// Like [`Self::json`], with every number and boolean as one.
    pub fn typed_json(&self) -> Value {
        render::typed(self.node)
    }
}

/// What to write in place of `given`.
pub(crate) fn hint(given: &str, choices: &[&str]) -> String {
    match nearest(given, choices.iter().copied()) {
        Some(meant) => format!("did you mean {meant}?"),
        None => format!("use one of {}", choices.join(", ")),
    }
}
