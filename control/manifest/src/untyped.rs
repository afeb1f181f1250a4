//! YAML and JSON that is no manifest, read with the same rules.

use serde_json::Value;

use crate::Problem;
use crate::tree::{self, Content, Node};

/// The one document in `text`, which is YAML or JSON, or null if there is none.
///
/// Every scalar but null is the string that it was written as, so `1.10` and `01234` keep their digits.
pub fn read_untyped(text: &str) -> Result<Value, Problem> {
    let documents = tree::parse(text, None, &Default::default(), &mut Vec::new())?;
    let mut documents = documents.iter().filter(|document| !document.is_null());
    match (documents.next(), documents.next()) {
        (_, Some(second)) => {
            Err(Problem::error(second.line, "a second document starts here; remove the `---` above it"))
        }
        (first, None) => Ok(first.map_or(Value::Null, json)),
    }
}

fn json(node: &Node) -> Value {
    match &node.shape {
        Content::Null => Value::Null,
        Content::Text { text, .. } => text.as_str().into(),
        Content::List(items) => items.iter().map(json).collect(),
        Content::Map(entries) => entries.iter().map(|(key, _, node)| (key.clone(), json(node))).collect(),
    }
}
