//! WIT values as msgpack, in the forms that classic actors use, so that either kind can call the other.
//!
//! A record is a map, a case with a value is a map of one entry, and names are in camel case. They are
//! read in any case. Reading follows the expected type, so it never yields a value of another.

use std::cell::Cell;
use std::fmt;

use espalier_protocol::CallErrorKind::Failed;
use espalier_protocol::CallResult;
use espalier_protocol::limits::Limit;
use serde::de::{DeserializeSeed, Error, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use wasmtime::component::{Type, Val};

/// What each value of a payload counts for. So does each byte of a list, as each takes a whole [`Val`].
const VALUE_SIZE: usize = 64;
const NIL: &[u8] = &[0xc0];

/// `kebab-case` as `kebabCase`, or as `KebabCase` if it is to start with a `capital`.
pub(super) fn joined(name: &str, capital: bool) -> String {
    let mut text = String::with_capacity(name.len());
    for (index, word) in name.split('-').enumerate() {
        let (first, rest) = word.split_at_checked(usize::from(capital || index > 0)).unwrap_or((word, ""));
        text.extend(first.chars().map(|letter| letter.to_ascii_uppercase()).chain(rest.chars()));
    }
    text
}

/// Whether they differ only in case and in how words are joined.
pub(super) fn is_same_name(a: &str, b: &str) -> bool {
    fn letters(name: &str) -> impl Iterator<Item = u8> {
        name.bytes().filter(|byte| !b"-_".contains(byte)).map(|byte| byte.to_ascii_lowercase())
    }
    letters(a).eq(letters(b))
}

fn encoded(payload: &impl Serialize) -> CallResult {
    espalier_contracts::encode(payload).map(Into::into).map_err(|error| Failed.because(error.to_string()))
}

/// No value is no bytes.
pub(super) fn write(value: Option<&Val>) -> CallResult {
    encoded(&value.map(Written))
}

/// One argument is written by itself, and several as an array.
pub(super) fn write_arguments(arguments: &[Val]) -> CallResult {
    match arguments {
        [] | [_] => write(arguments.first()),
        several => encoded(&several.iter().map(Written).collect::<Vec<_>>()),
    }
}

pub(super) fn read(kind: &Type, bytes: &[u8], limit: &Limit) -> Result<Val, String> {
    parse(Wanted::Value(kind), bytes, limit)
}

/// Several arguments may also be a map, by their names.
pub(super) fn read_arguments(
    parameters: &[(String, Type)],
    bytes: &[u8],
    limit: &Limit,
) -> Result<Vec<Val>, String> {
    match parameters {
        [] => Ok(Vec::new()),
        [(_, only)] => Ok(vec![read(only, bytes, limit)?]),
        several => match parse(Wanted::Arguments(several), bytes, limit)? {
            Val::Record(fields) => Ok(fields.into_iter().map(|(_, value)| value).collect()),
            _ => Err("expected an array or a map".to_owned()),
        },
    }
}

fn parse(wanted: Wanted<'_>, bytes: &[u8], limit: &Limit) -> Result<Val, String> {
    let mut source = rmp_serde::Deserializer::from_read_ref(if bytes.is_empty() { NIL } else { bytes });
    source.set_max_depth(256);
    Reader { wanted, limit, left: &Cell::new(limit.get() / VALUE_SIZE) }
        .deserialize(&mut source)
        .map_err(|error| error.to_string())
}

struct Written<'a>(&'a Val);

impl Serialize for Written<'_> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let byte = |item: &Val| if let Val::U8(byte) = item { Some(*byte) } else { None };
        match self.0 {
            Val::Bool(value) => value.serialize(out),
            Val::S8(value) => value.serialize(out),
            Val::U8(value) => value.serialize(out),
            Val::S16(value) => value.serialize(out),
            Val::U16(value) => value.serialize(out),
            Val::S32(value) => value.serialize(out),
            Val::U32(value) => value.serialize(out),
            Val::S64(value) => value.serialize(out),
            Val::U64(value) => value.serialize(out),
            Val::Float32(value) => value.serialize(out),
            Val::Float64(value) => value.serialize(out),
            Val::Char(value) => value.serialize(out),
            Val::String(value) => value.serialize(out),
            Val::List(items) if items.first().and_then(byte).is_some() => {
                out.serialize_bytes(&items.iter().filter_map(byte).collect::<Vec<u8>>())
            }
            Val::List(items) | Val::Tuple(items) => out.collect_seq(items.iter().map(Written)),
            Val::Record(fields) => {
                out.collect_map(fields.iter().map(|(name, value)| (joined(name, false), Written(value))))
            }
            Val::Enum(name) | Val::Variant(name, None) => out.serialize_str(&joined(name, false)),
            Val::Variant(name, Some(value)) => out.collect_map([(joined(name, false), Written(value))]),
            Val::Flags(names) => out.collect_seq(names.iter().map(|name| joined(name, false))),
            Val::Option(None) => out.serialize_none(),
            // Otherwise `some(none)` would read as `none`.
            Val::Option(Some(value)) if matches!(**value, Val::Option(_)) => {
                out.collect_seq([Written(value)])
            }
            Val::Option(Some(value)) => Written(value).serialize(out),
            Val::Result(Ok(value)) => out.collect_map([("Ok", value.as_deref().map(Written))]),
            Val::Result(Err(value)) => out.collect_map([("Err", value.as_deref().map(Written))]),
            _ => Err(serde::ser::Error::custom("a resource cannot leave its instance")),
        }
    }
}

#[derive(Clone, Copy)]
enum Wanted<'a> {
    Value(&'a Type),
    Arguments(&'a [(String, Type)]),
}

#[derive(Clone, Copy)]
struct Reader<'a> {
    wanted: Wanted<'a>,
    limit: &'a Limit,
    /// How many more values there may be.
    left: &'a Cell<usize>,
}

impl<'a> Reader<'a> {
    fn of<'b>(self, kind: &'b Type) -> Reader<'b>
    where
        'a: 'b,
    {
        Reader { wanted: Wanted::Value(kind), limit: self.limit, left: self.left }
    }

    fn spend<E: Error>(self, count: usize) -> Result<(), E> {
        let left = self.left.get().checked_sub(count);
        left.map(|left| self.left.set(left)).ok_or_else(|| {
            E::custom(format!(
                "it has over {} values, which is more than fit in {}",
                self.limit.get() / VALUE_SIZE,
                self.limit
            ))
        })
    }

    fn kind(self) -> Option<&'a Type> {
        if let Wanted::Value(kind) = self.wanted { Some(kind) } else { None }
    }

    /// The fields of a record or the arguments, or the cases of a variant, enum, result or flags.
    fn members(self) -> Vec<(&'a str, Option<Type>)> {
        match self.wanted {
            Wanted::Arguments(all) => {
                all.iter().map(|(name, kind)| (name.as_str(), Some(kind.clone()))).collect()
            }
            Wanted::Value(Type::Record(record)) => {
                record.fields().map(|field| (field.name, Some(field.ty))).collect()
            }
            Wanted::Value(Type::Tuple(tuple)) => tuple.types().map(|kind| ("", Some(kind))).collect(),
            Wanted::Value(Type::Variant(variant)) => {
                variant.cases().map(|case| (case.name, case.ty)).collect()
            }
            Wanted::Value(Type::Enum(cases)) => cases.names().map(|name| (name, None)).collect(),
            Wanted::Value(Type::Flags(flags)) => flags.names().map(|name| (name, None)).collect(),
            Wanted::Value(Type::Result(result)) => vec![("ok", result.ok()), ("err", result.err())],
            Wanted::Value(_) => Vec::new(),
        }
    }

    fn member<E: Error>(self, given: &str) -> Result<(&'a str, Option<Type>), E> {
        let mut members = self.members();
        let place = place(&members, given).ok_or_else(|| E::custom(format!("there is no case {given:?}")))?;
        Ok(members.swap_remove(place))
    }

    fn case<E: Error>(self, name: &str, value: Option<Val>) -> Result<Val, E> {
        let value = value.map(Box::new);
        match self.kind() {
            Some(Type::Variant(_)) => Ok(Val::Variant(name.to_owned(), value)),
            Some(Type::Enum(_)) => Ok(Val::Enum(name.to_owned())),
            Some(Type::Result(_)) => Ok(Val::Result(if name == "ok" { Ok(value) } else { Err(value) })),
            _ => Err(self.mismatch("a name")),
        }
    }

    /// The record of `members`. One whose value is missing must be optional.
    fn record<E: Error>(members: Vec<(&str, Option<Type>)>, values: Vec<Option<Val>>) -> Result<Val, E> {
        let field = |((name, kind), value): ((&str, Option<Type>), Option<Val>)| {
            let value = value.or(matches!(kind, Some(Type::Option(_))).then_some(Val::Option(None)));
            Ok((name.to_owned(), value.ok_or_else(|| E::custom(format!("{name} is missing")))?))
        };
        members.into_iter().zip(values).map(field).collect::<Result<_, E>>().map(Val::Record)
    }

    fn mismatch<E: Error>(self, found: &str) -> E {
        E::invalid_type(serde::de::Unexpected::Other(found), &self)
    }
}

fn place(members: &[(&str, Option<Type>)], given: &str) -> Option<usize> {
    let alike = || members.iter().enumerate().filter(|(_, (name, _))| is_same_name(name, given));
    alike()
        .find(|(_, (name, _))| joined(name, false) == given)
        .or_else(|| alike().next())
        .map(|(place, _)| place)
}

impl<'de> DeserializeSeed<'de> for Reader<'_> {
    type Value = Val;

    fn deserialize<D: Deserializer<'de>>(self, source: D) -> Result<Val, D::Error> {
        self.spend(1)?;
        match self.kind() {
            Some(Type::Bool) => Deserialize::deserialize(source).map(Val::Bool),
            Some(Type::S8) => Deserialize::deserialize(source).map(Val::S8),
            Some(Type::U8) => Deserialize::deserialize(source).map(Val::U8),
            Some(Type::S16) => Deserialize::deserialize(source).map(Val::S16),
            Some(Type::U16) => Deserialize::deserialize(source).map(Val::U16),
            Some(Type::S32) => Deserialize::deserialize(source).map(Val::S32),
            Some(Type::U32) => Deserialize::deserialize(source).map(Val::U32),
            Some(Type::S64) => Deserialize::deserialize(source).map(Val::S64),
            Some(Type::U64) => Deserialize::deserialize(source).map(Val::U64),
            Some(Type::Float32) => Deserialize::deserialize(source).map(Val::Float32),
            Some(Type::Float64) => Deserialize::deserialize(source).map(Val::Float64),
            Some(Type::Char) => Deserialize::deserialize(source).map(Val::Char),
            Some(Type::String) => Deserialize::deserialize(source).map(Val::String),
            Some(Type::Option(_)) => source.deserialize_option(self),
            _ => source.deserialize_any(self),
        }
    }
}

impl<'de> Visitor<'de> for Reader<'_> {
    type Value = Val;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.kind() {
            Some(Type::Record(_)) | None => "a map of fields",
            Some(Type::Variant(_) | Type::Enum(_) | Type::Result(_)) => "a case",
            _ => "an array",
        })
    }

    fn visit_none<E: Error>(self) -> Result<Val, E> {
        Ok(Val::Option(None))
    }

    fn visit_some<D: Deserializer<'de>>(self, source: D) -> Result<Val, D::Error> {
        match self.kind().map(|kind| kind.unwrap_option().ty()) {
            Some(Type::Option(_)) | None => source.deserialize_any(self),
            Some(inner) => Ok(Val::Option(Some(self.of(&inner).deserialize(source)?.into()))),
        }
    }

    fn visit_bytes<E: Error>(self, bytes: &[u8]) -> Result<Val, E> {
        match self.kind() {
            Some(Type::List(list)) if list.ty() == Type::U8 => {
                self.spend(bytes.len()).map(|()| Val::List(bytes.iter().copied().map(Val::U8).collect()))
            }
            _ => Err(self.mismatch("bytes")),
        }
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<Val, E> {
        match self.kind() {
            Some(Type::List(list)) if list.ty() == Type::U8 => self.visit_bytes(text.as_bytes()),
            Some(Type::Variant(_) | Type::Enum(_) | Type::Result(_)) => match self.member(text)? {
                (name, None) => self.case(name, None),
                (name, Some(_)) => Err(E::custom(format!("the case {name} needs a value"))),
            },
            _ => Err(self.mismatch("a string")),
        }
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Val, A::Error> {
        match self.kind() {
            Some(Type::List(list)) => {
                let kind = list.ty();
                std::iter::from_fn(|| items.next_element_seed(self.of(&kind)).transpose())
                    .collect::<Result<_, _>>()
                    .map(Val::List)
            }
            Some(Type::Option(option)) => {
                let inner = items.next_element_seed(self.of(&option.ty()))?;
                Ok(Val::Option(Some(inner.ok_or_else(|| self.mismatch("an empty array"))?.into())))
            }
            Some(Type::Flags(_)) => {
                let mut names = Vec::new();
                while let Some(given) = items.next_element::<&str>()? {
                    names.push(self.spend(1).and_then(|()| self.member(given))?.0.to_owned());
                }
                Ok(Val::Flags(names))
            }
            Some(Type::Record(_) | Type::Tuple(_)) | None => {
                let members = self.members();
                self.spend(members.len())?;
                let kinds = members.iter().filter_map(|(_, kind)| kind.as_ref());
                let values: Vec<_> =
                    kinds.map(|kind| items.next_element_seed(self.of(kind))).collect::<Result<_, _>>()?;
                match self.kind() {
                    Some(Type::Tuple(_)) => values
                        .into_iter()
                        .collect::<Option<_>>()
                        .map(Val::Tuple)
                        .ok_or_else(|| self.mismatch("too short an array")),
                    _ => Self::record(members, values),
                }
            }
            _ => Err(self.mismatch("an array")),
        }
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Val, A::Error> {
        match self.kind() {
            Some(Type::Record(_)) | None => {
                let members = self.members();
                self.spend(members.len())?;
                let mut values = vec![None; members.len()];
                while let Some(given) = entries.next_key::<&str>()? {
                    match place(&members, given).map(|place| (place, &members[place].1)) {
                        Some((place, Some(kind))) => {
                            values[place] = Some(entries.next_value_seed(self.of(kind))?)
                        }
                        _ => self.spend(1).and_then(|()| entries.next_value::<IgnoredAny>().map(drop))?,
                    }
                }
                Self::record(members, values)
            }
            Some(Type::Variant(_) | Type::Enum(_) | Type::Result(_)) => {
                let (name, kind) =
                    self.member(entries.next_key()?.ok_or_else(|| self.mismatch("an empty map"))?)?;
                let value = match kind {
                    Some(kind) => Some(entries.next_value_seed(self.of(&kind))?),
                    None => entries.next_value::<IgnoredAny>().map(|_| None)?,
                };
                self.case(name, value)
            }
            _ => Err(self.mismatch("a map")),
        }
    }
}

#[cfg(test)]
mod tests;
