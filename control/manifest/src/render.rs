//! From a tree back to JSON that reads the same, for us and for classic clients.

use std::collections::HashMap;

use serde_json::{Value, json};

use crate::tree::{Content, Node};

/// Below these keys, classic clients demand strings.
const TEXTUAL: [&str; 7] = ["metadata", "values", "requirements", "name", "target", "link_name", "args"];

/// `images` replaces the text of some nodes.
pub(crate) fn json(node: &Node, images: &HashMap<usize, String>, is_textual: bool) -> Value {
    match &node.shape {
        Content::Text { .. } if let Some(image) = images.get(&node.id) => image.as_str().into(),
        Content::Text { text, .. } if is_textual => text.as_str().into(),
        Content::List(items) => items.iter().map(|item| json(item, images, is_textual)).collect(),
        Content::Map(entries) => {
            let below = |key: &str, node: &Node| match key {
                // This is a provider's own document, whose keys mean nothing to us.
                "config" if !is_textual && matches!(node.shape, Content::Map(_)) => typed(node),
                _ => json(node, images, is_textual || TEXTUAL.contains(&key)),
            };
            entries.iter().map(|(key, _, node)| (key.clone(), below(key, node))).collect()
        }
        _ => typed(node),
    }
}

/// A scalar is a number only if that prints as it was written, so `1.10` and `007` stay text.
pub(crate) fn typed(node: &Node) -> Value {
    match &node.shape {
        Content::Null => Value::Null,
        Content::Text { text, is_quoted } => match serde_json::from_str::<Value>(text) {
            Ok(value @ (Value::Number(_) | Value::Bool(_)))
                if !is_quoted && serde_json::to_string(&value).is_ok_and(|printed| printed == *text) =>
            {
                value
            }
            _ => text.as_str().into(),
        },
        Content::List(items) => items.iter().map(typed).collect(),
        Content::Map(entries) => entries.iter().map(|(key, _, node)| (key.clone(), typed(node))).collect(),
    }
}

/// Adds what classic clients cannot do without.
pub(crate) fn complete(document: &mut Value) {
    if let Some(metadata) = document.get_mut("metadata").and_then(Value::as_object_mut)
        && metadata.get("annotations").is_none_or(Value::is_null)
    {
        metadata.insert("annotations".to_owned(), json!({}));
    }
}

/// One text that [`crate::read`] takes as these documents.
pub fn text_of<'a>(documents: impl IntoIterator<Item = &'a Value>) -> String {
    let joined = documents.into_iter().map(Value::to_string).collect::<Vec<_>>().join("\n---\n");
    let mut text = String::with_capacity(joined.len());
    for c in joined.chars() {
        match c {
            // JSON allows these as they are, and YAML does not.
            '\u{7f}'..='\u{9f}' | '\u{2028}' | '\u{2029}' | '\u{feff}' | '\u{fffe}' | '\u{ffff}' => {
                text.push_str(&format!("\\u{:04x}", u32::from(c)))
            }
            _ => text.push(c),
        }
    }
    text
}
