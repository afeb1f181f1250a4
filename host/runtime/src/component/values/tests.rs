use espalier_protocol::limits::Limits;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use wasmtime::component::Component;
use wasmtime::component::types::ComponentItem;

use super::*;

fn read(kind: &Type, bytes: &[u8]) -> Result<Val, String> {
    super::read(kind, bytes, &Limits::default().guest_values)
}

/// A record with every kind of type in it.
fn everything() -> Type {
    let wat = r#"(component
        (type $c (enum "dark-red" "blue")) (import "c" (type $colour (eq $c)))
        (type $f (flags "can-read" "can-write")) (import "f" (type $rights (eq $f)))
        (type $v (variant (case "no-value") (case "some-text" string))) (import "v" (type $choice (eq $v)))
        (type $r (record (field "user-name" string) (field "numbers" (tuple u8 s16 u32 s64 f64 char bool))
            (field "raw" (list u8)) (field "maybe" (option (option u32))) (field "colours" (list $colour))
            (field "rights" $rights) (field "choice" $choice) (field "outcome" (result (error string)))))
        (import "r" (type $all (eq $r))) (import "take" (func (param "all" $all))))"#;
    let engine = wasmtime::Engine::default();
    let component = Component::from_binary(&engine, &wat::parse_str(wat).unwrap()).unwrap();
    match component.component_type().get_import(&engine, "take").unwrap().ty {
        ComponentItem::ComponentFunc(take) => take.params().next().unwrap().1,
        _ => unreachable!(),
    }
}

fn any_value(kind: &Type) -> BoxedStrategy<Val> {
    let boxed = |kind: Option<Type>| {
        kind.map_or(Just(None).boxed(), |kind| {
            any_value(&kind).prop_map(|value| Some(Box::new(value))).boxed()
        })
    };
    let names = |names: &mut dyn Iterator<Item = &str>| names.map(str::to_owned).collect::<Vec<_>>();
    match kind {
        Type::Bool => any::<bool>().prop_map(Val::Bool).boxed(),
        Type::U8 => any::<u8>().prop_map(Val::U8).boxed(),
        Type::S16 => any::<i16>().prop_map(Val::S16).boxed(),
        Type::U32 => any::<u32>().prop_map(Val::U32).boxed(),
        Type::S64 => any::<i64>().prop_map(Val::S64).boxed(),
        Type::Float64 => any::<f64>().prop_map(Val::Float64).boxed(),
        Type::Char => any::<char>().prop_map(Val::Char).boxed(),
        Type::String => ".{0,5}".prop_map(Val::String).boxed(),
        Type::List(list) => prop::collection::vec(any_value(&list.ty()), 0..3).prop_map(Val::List).boxed(),
        Type::Tuple(tuple) => {
            tuple.types().map(|kind| any_value(&kind)).collect::<Vec<_>>().prop_map(Val::Tuple).boxed()
        }
        Type::Record(record) => {
            let fields = record.fields().map(|field| (Just(field.name.to_owned()), any_value(&field.ty)));
            fields.collect::<Vec<_>>().prop_map(Val::Record).boxed()
        }
        Type::Enum(cases) => prop::sample::select(names(&mut cases.names())).prop_map(Val::Enum).boxed(),
        Type::Flags(flags) => {
            prop::sample::subsequence(names(&mut flags.names()), 0..=2).prop_map(Val::Flags).boxed()
        }
        Type::Variant(variant) => {
            let cases = variant.cases().map(|case| (Just(case.name.to_owned()), boxed(case.ty)));
            prop::strategy::Union::new(cases).prop_map(|(name, value)| Val::Variant(name, value)).boxed()
        }
        Type::Option(option) => {
            prop_oneof![boxed(None), boxed(Some(option.ty()))].prop_map(Val::Option).boxed()
        }
        Type::Result(result) => {
            prop::result::maybe_ok(boxed(result.ok()), boxed(result.err())).prop_map(Val::Result).boxed()
        }
        _ => unreachable!(),
    }
}

#[test]
fn a_value_comes_back_as_it_went_and_damage_never_gives_another_type() {
    let kind = everything();
    proptest!(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() },
        |(value in any_value(&kind), place: prop::sample::Index, byte: u8)| {
            let mut bytes = write(Some(&value)).unwrap().to_vec();
            prop_assert_eq!(read(&kind, &bytes).unwrap(), value);
            *place.get_mut(&mut bytes) = byte;
            if let Ok(other) = read(&kind, &bytes) {
                prop_assert!(Val::from_wave(&kind, &other.to_wave().unwrap()).is_ok());
            }
        }
    );
}

#[test]
fn a_list_of_too_many_values_is_refused() {
    let Type::Record(record) = everything() else { unreachable!() };
    let raw = record.fields().find(|field| field.name == "raw").unwrap().ty;
    let most = Limits::default().guest_values.get() / VALUE_SIZE;
    let bytes = [&[0xc6][..], &(most as u32).to_be_bytes(), &vec![0; most]].concat();
    assert!(read(&raw, &bytes).unwrap_err().contains("values"));
}

#[test]
fn names_are_joined_as_classic_interfaces_join_them() {
    assert_eq!(
        (joined("handle-request", true), joined("query-string", false)),
        ("HandleRequest".into(), "queryString".into())
    );
    assert!(
        is_same_name("user-name", "user_name")
            && is_same_name("user-name", "UserName")
            && !is_same_name("user", "users")
    );
}
