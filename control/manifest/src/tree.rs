//! YAML and JSON as a tree that knows its lines. Every scalar stays the text that it was written as.

use std::collections::{HashMap, HashSet};

use espalier_protocol::StringMap;
use espalier_protocol::limits::Limits;
use espalier_protocol::text::{excerpt, pasting_fault};
use granit_parser::{Event, Parser, ScalarStyle};

use crate::Problem;
use crate::expand::Expander;

#[derive(Debug, Clone)]
pub(crate) struct Node {
    /// The same for a node and its aliases.
    pub id: usize,
    pub line: usize,
    pub shape: Content,
    /// Roughly its bytes, with its aliases spelt out.
    size: usize,
    depth: usize,
}

#[derive(Debug, Clone)]
pub(crate) enum Content {
    Null,
    Text {
        text: String,
        is_quoted: bool,
    },
    List(Vec<Node>),
    /// Each key, with its line.
    Map(Vec<(String, usize, Node)>),
}

impl Node {
    pub fn is_null(&self) -> bool {
        matches!(self.shape, Content::Null)
    }
}

/// A list or map whose end has not come.
struct Open {
    anchor: usize,
    line: usize,
    items: Vec<Node>,
}

/// What is wrong with the use of `variables` goes into `problems`, and does not end the parsing.
pub(crate) fn parse(
    text: &str,
    variables: Option<&StringMap>,
    limits: &Limits,
    problems: &mut Vec<Problem>,
) -> Result<Vec<Node>, Problem> {
    let Limits { manifest: max_size, manifest_depth: max_depth, .. } = limits;
    let too_deep =
        |line| Problem::error(line, format!("it is nested more deeply than {max_depth}; check the brackets"));
    let too_large = |line: usize, how: &str| {
        Problem::error(
            line,
            format!("{how} more than {max_size}; split it, or move values into `wash config`"),
        )
    };
    if text.len() > max_size.get() {
        return Err(too_large(1, "it has"));
    }
    let mut documents = Vec::new();
    let mut open = Vec::<Open>::new();
    let mut anchors = HashMap::<usize, Node>::new();
    let mut size = 0;
    for (id, event) in Parser::new_from_str(text).enumerate() {
        let (event, span) = event.map_err(|error| {
            // The parser looks ahead, and has a greater limit of its own.
            if error.info().to_string().contains("recursion limit") {
                return too_deep(error.marker().line());
            }
            let fix = pasting_fault(text, error.marker().line()).unwrap_or(
                "check the indentation, brackets and quotes here and on the lines above".to_owned(),
            );
            Problem::error(error.marker().line(), format!("it is not YAML or JSON ({}); {fix}", error.info()))
        })?;
        let line = span.start.line();
        let (node, anchor) = match event {
            Event::Scalar { value, style, anchor_id, tag, .. } => {
                if tag.as_ref().is_some_and(|tag| tag.is_custom()) || value.is_empty() && anchor_id > 0 {
                    return Err(Problem::error(
                        line,
                        "YAML takes what starts with ! or & for a tag or an anchor; put the value in quotes",
                    ));
                }
                let is_quoted = !matches!(style, ScalarStyle::Plain { .. }) || tag.is_some();
                let text = match variables {
                    Some(variables) => {
                        Expander { variables, line, max_size: max_size.get(), problems }.expand(&value)
                    }
                    None => value.to_string(),
                };
                let own = text.len() + 1;
                let shape = match &*value {
                    "" | "~" | "null" | "Null" | "NULL" if !is_quoted => Content::Null,
                    _ => Content::Text { text, is_quoted },
                };
                size += own;
                (Node { id, line, shape, size: own, depth: 0 }, anchor_id)
            }
            Event::SequenceStart { anchor_id, .. } | Event::MappingStart { anchor_id, .. } => {
                open.push(Open { anchor: anchor_id, line, items: Vec::new() });
                size += 1;
                if open.len() > max_depth.get() {
                    return Err(too_deep(line));
                }
                continue;
            }
            Event::SequenceEnd { .. } | Event::MappingEnd { .. } => {
                let Some(Open { anchor, line, items }) = open.pop() else { continue };
                let own = 1 + items.iter().map(|item| item.size).sum::<usize>();
                let depth = 1 + items.iter().map(|item| item.depth).max().unwrap_or(0);
                let shape = if matches!(event, Event::MappingEnd { .. }) {
                    map(items)?
                } else {
                    Content::List(items)
                };
                (Node { id, line, shape, size: own, depth }, anchor)
            }
            Event::Alias { anchor_id, .. } => {
                let node = anchors.get(&anchor_id);
                let node =
                    node.ok_or_else(|| Problem::error(line, "an alias is used inside its own anchor"))?;
                size += node.size;
                (node.clone(), 0)
            }
            _ => continue,
        };
        if size > max_size.get() {
            return Err(too_large(line, "with its aliases and variables spelt out, it has"));
        }
        if node.depth > max_depth.get() {
            return Err(too_deep(line));
        }
        if anchor != 0 {
            anchors.insert(anchor, node.clone());
        }
        open.last_mut().map_or(&mut documents, |parent| &mut parent.items).push(node);
    }
    Ok(documents)
}

/// Pairs `items` up, and takes in what `<<` merges.
fn map(items: Vec<Node>) -> Result<Content, Problem> {
    let mut items = items.into_iter();
    let mut entries = Vec::new();
    let mut merged = Vec::new();
    let mut keys = HashSet::new();
    while let (Some(key), Some(value)) = (items.next(), items.next()) {
        let Content::Text { text, is_quoted } = key.shape else {
            return Err(Problem::error(
                key.line,
                "a key must be text; if this is a template, render it first",
            ));
        };
        if text == "<<" && !is_quoted {
            match value.shape {
                Content::List(maps) => merged.extend(maps),
                _ => merged.push(value),
            }
        } else if keys.insert(text.clone()) {
            entries.push((text, key.line, value));
        } else {
            return Err(Problem::error(
                key.line,
                format!("the key {:?} is there twice; remove one", excerpt(&text, 80)),
            ));
        }
    }
    for Node { line, shape, .. } in merged {
        let Content::Map(more) = shape else { return Err(Problem::error(line, "<< can merge only maps")) };
        entries.extend(more.into_iter().filter(|(key, ..)| keys.insert(key.clone())));
    }
    Ok(Content::Map(entries))
}
