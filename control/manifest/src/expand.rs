//! `${NAME}` and `${NAME:default}`. They are replaced once a file is parsed, so a value cannot change its structure.

use espalier_protocol::StringMap;
use espalier_protocol::limits;

/// A name that has neither a value nor a default stays as it is.
pub(crate) fn expand(text: &str, variables: &StringMap) -> String {
    let (mut expanded, mut rest) = (String::new(), text);
    while let Some((before, after)) = rest.split_once("${")
        && let Some((inside, after)) = after.split_once('}')
        && expanded.len() <= limits::MANIFEST.get()
    {
        let (name, default) =
            inside.split_once(':').map_or((inside, None), |(name, default)| (name, Some(default)));
        let whole = &rest[before.len()..rest.len() - after.len()];
        expanded.extend([before, variables.get(name).map(String::as_str).or(default).unwrap_or(whole)]);
        rest = after;
    }
    expanded + rest
}

#[test]
fn a_variable_beats_its_default_and_is_not_expanded_again() {
    let variables = StringMap::from([("A".to_owned(), "${A}é".to_owned())]);
    assert_eq!(expand("${A:1} ${B:x:y} ${B:}. ${B} $A ${A", &variables), "${A}é x:y . ${B} $A ${A");
}
