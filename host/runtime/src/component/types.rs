//! WIT types as text, for people to read and for links to compare.

use std::fmt::Write;

use espalier_protocol::hex_sha256;
use espalier_protocol::shape::Interface;
use wasmtime::component::Type;
use wasmtime::component::types::{ComponentFunc, ComponentItem};

/// A longer signature is kept as its start and a digest.
const MAX_SIGNATURE: usize = 400;

/// What a link needs to know of the interface with these items.
pub(super) fn interface<'a>(items: impl Iterator<Item = (&'a str, ComponentItem)>) -> Interface {
    let mut interface = Interface::default();
    for (name, item) in items {
        let ComponentItem::ComponentFunc(function) = item else { continue };
        match signature(&function) {
            Some(text) => drop(interface.functions.insert(name.to_owned(), text)),
            None => drop(interface.resource.get_or_insert_with(|| name.to_owned())),
        }
    }
    interface
}

/// Such as `(string, u32) -> bool`, or `None` if a value of it cannot leave its instance.
pub(super) fn signature(function: &ComponentFunc) -> Option<String> {
    let mut text = "(".to_owned();
    list(&mut text, function.params().map(|(_, kind)| ("", Some(kind))))?;
    text.push(')');
    for result in function.results() {
        text.push_str(" -> ");
        write(&mut text, &result)?;
    }
    if text.len() > MAX_SIGNATURE {
        text = format!("{}… #{}", &text[..MAX_SIGNATURE], &hex_sha256(&[text.as_bytes()])[..32]);
    }
    Some(text)
}

fn list<'a>(text: &mut String, items: impl IntoIterator<Item = (&'a str, Option<Type>)>) -> Option<()> {
    for (index, (name, kind)) in items.into_iter().enumerate() {
        text.extend([if index == 0 { "" } else { ", " }, name]);
        if let Some(kind) = kind {
            text.push_str(if name.is_empty() { "" } else { ": " });
            write(text, &kind)?;
        }
    }
    Some(())
}

fn write(text: &mut String, kind: &Type) -> Option<()> {
    let unnamed = |kind: Option<Type>| (if kind.is_some() { "" } else { "_" }, kind);
    let (word, items): (&str, Vec<(&str, Option<Type>)>) = match kind {
        Type::List(list) => ("list", vec![unnamed(Some(list.ty()))]),
        Type::Option(option) => ("option", vec![unnamed(Some(option.ty()))]),
        Type::Result(result) => ("result", vec![unnamed(result.ok()), unnamed(result.err())]),
        Type::Tuple(tuple) => ("tuple", tuple.types().map(Some).map(unnamed).collect()),
        Type::Record(record) => {
            ("record", record.fields().map(|field| (field.name, Some(field.ty))).collect())
        }
        Type::Variant(variant) => ("variant", variant.cases().map(|case| (case.name, case.ty)).collect()),
        Type::Enum(cases) => ("enum", cases.names().map(|name| (name, None)).collect()),
        Type::Flags(flags) => ("flags", flags.names().map(|name| (name, None)).collect()),
        plain => return text.write_str(plain_name(plain)?).ok(),
    };
    let has_names = matches!(word, "record" | "variant" | "enum" | "flags");
    text.extend([word, if has_names { " {" } else { "<" }]);
    list(text, items)?;
    text.write_char(if has_names { '}' } else { '>' }).ok()
}

fn plain_name(kind: &Type) -> Option<&'static str> {
    Some(match kind {
        Type::Bool => "bool",
        Type::S8 => "s8",
        Type::U8 => "u8",
        Type::S16 => "s16",
        Type::U16 => "u16",
        Type::S32 => "s32",
        Type::U32 => "u32",
        Type::S64 => "s64",
        Type::U64 => "u64",
        Type::Float32 => "f32",
        Type::Float64 => "f64",
        Type::Char => "char",
        Type::String => "string",
        _ => return None,
    })
}
