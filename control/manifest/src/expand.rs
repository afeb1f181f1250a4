//! `${NAME}` and its forms with a default, as sh and Compose have them.
//!
//! They are replaced once a file is parsed, so a value cannot change its structure. A `$` without braces is plain
//! text, because NATS subjects and passwords have it.

use espalier_protocol::StringMap;
use espalier_protocol::text::excerpt;

use crate::Problem;

/// Defaults that are nested more deeply than this stay as they are written.
const MAX_DEPTH: usize = 16;
/// Each comes before those that it starts with. `:` alone is the form of waSCC's manifests.
const OPERATORS: [&str; 8] = [":-", ":=", ":?", ":+", ":", "-", "?", "+"];

/// Replaces the variables in the scalar on one line.
pub(crate) struct Expander<'a> {
    pub variables: &'a StringMap,
    pub line: usize,
    /// It stops once the text is longer than this.
    pub max_size: usize,
    pub problems: &'a mut Vec<Problem>,
}

impl Expander<'_> {
    /// A name that has neither a value nor a default stays as it is.
    pub fn expand(&mut self, text: &str) -> String {
        self.expand_within(text, 0)
    }

    fn expand_within(&mut self, text: &str, depth: usize) -> String {
        let mut expanded = String::new();
        let mut rest = text;
        while depth < MAX_DEPTH
            && expanded.len() <= self.max_size
            && let Some((before, after)) = rest.split_once("${")
            && let Some((inside, after)) = split_at_closing_brace(after)
        {
            expanded.push_str(before);
            expanded.push_str(&self.value_of(inside, depth).unwrap_or_else(|| format!("${{{inside}}}")));
            rest = after;
        }
        expanded + rest
    }

    /// What `${inside}` stands for, if anything.
    fn value_of(&mut self, inside: &str, depth: usize) -> Option<String> {
        // Outside a shell, a name in lower case may have a dash in it, so a colon ends that unless it is part of a URL.
        let (up_to_colon, after_colon) =
            inside.split_once(':').map_or((inside, None), |(name, rest)| (name, Some(rest)));
        let is_plain = up_to_colon.starts_with(char::is_lowercase)
            && up_to_colon.chars().all(|c| c.is_alphanumeric() || "_-.".contains(c));
        let has_default = is_plain && after_colon.is_some_and(|rest| !rest.starts_with("//"));
        let name = match has_default || self.variables.contains_key(up_to_colon) {
            true => up_to_colon,
            false => up_to_colon.split(['-', '?', '+']).next().unwrap_or_default(),
        };
        let value = self.variables.get(name);
        let rest = &inside[name.len()..];
        let Some(operator) = OPERATORS.into_iter().find(|operator| rest.starts_with(operator)) else {
            return value.cloned();
        };
        let word = &rest[operator.len()..];
        // With a colon before the sign, an empty variable counts as one that is not set.
        let value = value.filter(|value| operator.len() == 1 || !value.is_empty());
        if operator == ":+" || operator == ":-" && value.is_none() {
            self.warn_of_signed_number(name, operator, word);
        }
        if operator == "-" && value.is_none() && name.contains(char::is_lowercase) {
            let fix = format!(
                "if the variable is called {inside}, set it, and otherwise write ${{{name}:-{word}}}"
            );
            self.report(
                format!("${{{inside}}} is read as in sh, and gives the default {word}; {fix}"),
                false,
            );
        }
        Some(match (operator, value) {
            ("+" | ":+", None) => String::new(),
            ("+" | ":+", Some(_)) => self.expand_within(word, depth + 1),
            (_, Some(value)) => value.clone(),
            ("?" | ":?", None) => {
                let state = if operator == "?" { "is not set" } else { "is empty or not set" };
                let fix = if word.is_empty() { "set it" } else { word };
                self.report(format!("the variable {name} {state}: {fix}"), true);
                String::new()
            }
            (_, None) => self.expand_within(word, depth + 1),
        })
    }

    /// In the form of waSCC, `${N:-1}` has the default -1.
    fn warn_of_signed_number(&mut self, name: &str, operator: &str, word: &str) {
        if !word.starts_with(|c: char| c.is_ascii_digit()) || word.parse::<f64>().is_err() {
            return;
        }
        let message = match operator {
            ":-" => format!(
                "${{{name}:-{word}}} has the default {word}, as in sh; for -{word} write ${{{name}:--{word}}}, and \
                 for {word} without this warning write ${{{name}:{word}}}"
            ),
            _ => format!(
                "${{{name}:+{word}}} gives {word} only if {name} is set, as in sh; for the default +{word} write \
                 ${{{name}:-+{word}}}"
            ),
        };
        self.report(message, false);
    }

    fn report(&mut self, message: String, is_error: bool) {
        // An error still counts after any number of warnings.
        let limit = if is_error { 2 } else { 1 } * crate::field::MAX_PROBLEMS;
        if self.problems.len() < limit {
            self.problems.push(Problem { is_error, ..Problem::error(self.line, excerpt(&message, 600)) });
        }
    }
}

/// What comes before and after the brace that closes a `${` just ahead of `text`.
fn split_at_closing_brace(text: &str) -> Option<(&str, &str)> {
    let mut open = 0_usize;
    for (place, brace) in text.match_indices(['{', '}']) {
        match brace {
            "{" => open += usize::from(text[..place].ends_with('$')),
            _ if open == 0 => return Some((&text[..place], &text[place + 1..])),
            _ => open -= 1,
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    const VARIABLES: [(&str, &str); 3] = [("A", "${A}é"), ("EMPTY", ""), ("my-name", "Ada")];

    fn expanded(text: &str) -> (String, Vec<Problem>) {
        let variables = VARIABLES.map(|(name, value)| (name.to_owned(), value.to_owned())).into();
        let mut problems = Vec::new();
        (
            Expander { variables: &variables, line: 1, max_size: 512 << 10, problems: &mut problems }
                .expand(text),
            problems,
        )
    }

    #[test]
    fn a_variable_beats_its_default_and_is_not_expanded_again() {
        assert_eq!(expanded("${A:1} ${B:x:y} ${B:}. ${B} $A ${A").0, "${A}é x:y . ${B} $A ${A");
        assert_eq!(expanded("${EMPTY:x}. ${my-name} ${my-name:x} pa$$word").0, ". Ada Ada pa$$word");
        assert_eq!(expanded("${db-host:localhost} ${URL-http://a}").0, "localhost http://a");
        assert_eq!(expanded("${HOST-localhost:8080}").0, "localhost:8080");
        assert!(expanded("${db-host}").1[0].message.contains("if the variable is called db-host"));
    }

    #[test]
    fn a_number_after_a_sign_gets_a_warning_whose_advice_holds() {
        for (text, value, warnings) in [
            ("${N:-1}", "1", 1),
            ("${N:--1}", "-1", 0),
            ("${N:1}", "1", 0),
            ("${N:+1}", "", 1),
            ("${N:-+1}", "+1", 0),
            ("${N:-1.0.3}", "1.0.3", 0),
            ("${A:-1}", "${A}é", 0),
        ] {
            let (result, problems) = expanded(text);
            assert_eq!((result.as_str(), problems.len()), (value, warnings), "{text}");
        }
    }

    #[test]
    fn deep_nesting_ends() {
        expanded(&format!("{}{}", "${B:-".repeat(50_000), "}".repeat(50_000)));
    }

    fn any_form() -> impl Strategy<Value = String> {
        "[a-z/:.]{0,4}".prop_recursive(3, 8, 2, |word| {
            ("A|B|EMPTY", ":?[-+?]", word.clone(), word)
                .prop_map(|(name, operator, word, after)| format!("${{{name}{operator}{word}}}{after}"))
        })
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn each_form_means_what_it_does_in_sh(text in any_form()) {
            let mut sh = std::process::Command::new("/bin/sh");
            let theirs = sh.env_clear().envs(VARIABLES).args(["-c", &format!("printf %s \"{text}\"")]).output().unwrap();
            let (ours, problems) = expanded(&text);
            prop_assert_eq!(problems.is_empty(), theirs.status.success());
            prop_assert!(!problems.is_empty() || ours.as_bytes() == theirs.stdout);
        }

        #[test]
        fn no_text_panics(text in "([${}:?+=é-]|\\$\\{|A|B){0,16}") {
            expanded(&text);
        }
    }
}
