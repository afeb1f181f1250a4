//! Lets a guest's memory grow by its first page without a system call.
//!
//! Most guests grow their memory by a page at their first allocation. For a fresh instance that is one `mprotect` to add
//! the page and another to take it away again, and each interrupts every core. So the memory has that page from the
//! start, and `memory.size` and `memory.grow` are rewritten to hand it out. A guest sees the sizes that it would have
//! seen. All that differs is that, until it first grows, a stray access to that page does not trap.

use std::ops::Range;

use wasm_encoder::{
    BlockType, ConstExpr, Encode, GlobalType, InstructionSink, MemoryType, SectionId, ValType,
};
use wasmparser::{BinaryReader, FunctionBody, Operator, Parser, Payload, TypeRef, Validator, WasmFeatures};

/// How many pages of 64 KiB are added.
const PAGES: u64 = 1;
/// A guest that starts with more pages than this in all is left alone, as its instances cost far more than is saved.
pub(crate) const MAX_INITIAL: u64 = 128;

/// What a core module does with memories.
#[derive(Default)]
struct Survey {
    range: Range<usize>,
    imports_memory: bool,
    memories: Vec<wasmparser::MemoryType>,
    globals: u32,
    /// Where each `memory.size` and `memory.grow` is, and whether it is the latter.
    uses: Vec<(Range<usize>, bool)>,
}

/// `wasm` with headroom, unless it is not valid or has no memory that can have any.
pub(crate) fn add(wasm: &[u8]) -> Option<Vec<u8>> {
    let mut modules = survey(wasm).ok()?;
    modules.retain(Survey::is_fit);
    let is_valid = |wasm: &[u8]| Validator::new_with_features(WasmFeatures::all()).validate_all(wasm).is_ok();
    // The new globals would give a meaning to indices that had none, and the new code may be too much for a function.
    if modules.is_empty() || !is_valid(wasm) {
        return None;
    }
    rewrite(BinaryReader::new(wasm, 0), &modules).ok().filter(|changed| is_valid(changed))
}

/// Every core module in `wasm`, or none if their memories are too large, or one looks at the size of another's.
fn survey(wasm: &[u8]) -> wasmparser::Result<Vec<Survey>> {
    let mut modules = vec![Survey { range: 0..wasm.len(), ..Survey::default() }];
    let mut pages: u64 = 0;
    for payload in Parser::new(0).parse_all(wasm) {
        let Some(module) = modules.last_mut() else { break };
        match payload? {
            Payload::ModuleSection { unchecked_range: range, .. } => {
                modules.push(Survey { range, ..Survey::default() })
            }
            Payload::ImportSection(imports) => {
                for import in imports.into_imports() {
                    let kind = import?.ty;
                    module.imports_memory |= matches!(kind, TypeRef::Memory(_));
                    module.globals += u32::from(matches!(kind, TypeRef::Global(_)));
                }
            }
            Payload::MemorySection(memories) => {
                module.memories = memories.into_iter().collect::<Result<_, _>>()?;
                let sizes = module.memories.iter().map(|memory| memory.initial.saturating_add(PAGES));
                pages = sizes.fold(pages, u64::saturating_add);
                if pages > MAX_INITIAL + PAGES {
                    return Ok(Vec::new());
                }
            }
            Payload::GlobalSection(globals) => {
                module.globals = module.globals.saturating_add(globals.count())
            }
            Payload::CodeSectionEntry(body) => {
                module.note_uses(&body)?;
                if module.imports_memory && !module.uses.is_empty() {
                    return Ok(Vec::new());
                }
            }
            _ => {}
        }
    }
    Ok(modules)
}

impl Survey {
    fn note_uses(&mut self, body: &FunctionBody<'_>) -> wasmparser::Result<()> {
        let mut operators = body.get_operators_reader()?;
        while !operators.eof() {
            let (start, operator) = (operators.original_position(), operators.read()?);
            if let Operator::MemorySize { .. } | Operator::MemoryGrow { .. } = operator {
                let grows = matches!(operator, Operator::MemoryGrow { .. });
                self.uses.push((start..operators.original_position(), grows));
            }
        }
        Ok(())
    }

    fn is_fit(&self) -> bool {
        let [memory] = self.memories[..] else { return false };
        let is_plain = !memory.memory64 && !memory.shared && memory.page_size_log2.is_none();
        let has_room = memory.maximum.is_none_or(|most| memory.initial + PAGES <= most);
        is_plain && has_room && self.uses.iter().any(|(_, grows)| *grows)
    }

    /// The contents of a section of its, as they become.
    fn section(&self, id: u8, mut contents: BinaryReader<'_>) -> wasmparser::Result<Vec<u8>> {
        let (memory, mut out) = (self.memories[0], Vec::new());
        if id == SectionId::Memory as u8 {
            let (minimum, maximum) = (memory.initial + PAGES, memory.maximum);
            [MemoryType { minimum, maximum, memory64: false, shared: false, page_size_log2: None }]
                .encode(&mut out);
            return Ok(out);
        }
        if id == SectionId::Global as u8 {
            (contents.read_var_u32()? + 2).encode(&mut out);
            out.extend(rest(&mut contents)?);
            for value in [memory.initial as i32, 0] {
                GlobalType { val_type: ValType::I32, mutable: true, shared: false }.encode(&mut out);
                ConstExpr::i32_const(value).encode(&mut out);
            }
        } else if id == SectionId::Code as u8 {
            contents.read_var_u32()?.encode(&mut out);
            while !contents.eof() {
                self.function(contents.read_reader()?)?.encode(&mut out);
            }
        }
        out.extend(rest(&mut contents)?);
        Ok(out)
    }

    fn function(&self, mut body: BinaryReader<'_>) -> wasmparser::Result<Vec<u8>> {
        let (range, mut out) = (body.range(), Vec::new());
        let first = self.uses.partition_point(|(place, _)| place.start < range.start);
        for (place, grows) in self.uses[first..].iter().take_while(|(place, _)| place.start < range.end) {
            out.extend(body.read_bytes(place.start - body.original_position())?);
            body.read_bytes(place.len())?;
            match grows {
                true => grow(&mut InstructionSink::new(&mut out), self.globals, self.globals + 1),
                false => _ = InstructionSink::new(&mut out).global_get(self.globals),
            }
        }
        out.extend(rest(&mut body)?);
        Ok(out)
    }
}

/// What stands for `memory.grow`. The global `size` has the pages that the guest knows of, and `wanted` is scratch.
fn grow(code: &mut InstructionSink<'_>, size: u32, wanted: u32) {
    let number = BlockType::Result(ValType::I32);
    code.global_set(wanted);
    // Only what the headroom lacks is asked for.
    code.global_get(wanted).memory_size(0).global_get(size).i32_sub().i32_gt_u().if_(number);
    code.global_get(wanted).memory_size(0).global_get(size).i32_sub().i32_sub().memory_grow(0);
    code.else_().i32_const(0).end();
    code.i32_const(-1).i32_eq().if_(number).i32_const(-1).else_();
    code.global_get(size).global_get(size).global_get(wanted).i32_add().global_set(size).end();
}

fn rest<'a>(reader: &mut BinaryReader<'a>) -> wasmparser::Result<&'a [u8]> {
    reader.read_bytes(reader.bytes_remaining())
}

/// The module or component in `reader`, with each of `modules` in it changed.
fn rewrite(mut reader: BinaryReader<'_>, modules: &[Survey]) -> wasmparser::Result<Vec<u8>> {
    const NESTED: [u8; 2] = [1, 4];
    let range = reader.range();
    let Some(first) = modules.iter().find(|module| range.contains(&module.range.start)) else {
        return Ok(rest(&mut reader)?.to_vec());
    };
    let (module, mut out) =
        (Some(first).filter(|first| first.range == range), reader.read_bytes(8)?.to_vec());
    let mut has_globals = false;
    while !reader.eof() {
        let (id, mut contents) = (reader.read_u8()?, reader.read_reader()?);
        let changed = match module {
            Some(module) => {
                // The sections with these ids are the globals, and all that must come after them.
                let is_due = (SectionId::Global as u8..=SectionId::DataCount as u8).contains(&id);
                if is_due && !std::mem::replace(&mut has_globals, true) && id != SectionId::Global as u8 {
                    out.push(SectionId::Global as u8);
                    module.section(SectionId::Global as u8, BinaryReader::new(&[0], 0))?.encode(&mut out);
                }
                module.section(id, contents)?
            }
            None if NESTED.contains(&id) => rewrite(contents, modules)?,
            None => rest(&mut contents)?.to_vec(),
        };
        out.push(id);
        changed.encode(&mut out);
    }
    Ok(out)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};
    use wasmtime::{Engine, Instance, Module, Store};

    use super::*;

    fn module(limits: &str, more: &str) -> String {
        format!(
            r#"(memory (export "memory") {limits}) {more}
            (func (export "grow") (param i32) (result i32) (block (result i32) (br 0 (memory.grow (local.get 0)))))
            (func (export "size") (result i32) (memory.size))"#
        )
    }

    fn with_headroom(text: &str) -> Option<Vec<u8>> {
        add(&wat::parse_str(text).unwrap())
    }

    /// What each growth gives, the size after it, and the real size at the end.
    fn history(wasm: &[u8], growths: &[i32]) -> (Vec<(i32, i32)>, u64) {
        let mut store = Store::new(&Engine::default(), ());
        let module = Module::new(store.engine(), wasm).unwrap();
        let instance = Instance::new(&mut store, &module, &[]).unwrap();
        let grow = instance.get_typed_func::<i32, i32>(&mut store, "grow").unwrap();
        let size = instance.get_typed_func::<(), i32>(&mut store, "size").unwrap();
        let step = |pages: &i32| (grow.call(&mut store, *pages).unwrap(), size.call(&mut store, ()).unwrap());
        (growths.iter().map(step).collect(), instance.get_memory(&mut store, "memory").unwrap().size(&store))
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), cases: 48, failure_persistence: None, ..Config::default() })]

        #[test]
        fn a_guest_sees_the_sizes_and_refusals_that_it_would_have(
            initial in 0u64..3,
            maximum in prop::option::of(3u64..12),
            more in prop::sample::select(vec!["", "(global (mut i64) (i64.const 7))", r#"(data (i32.const 0) "")"#]),
            growths in prop::collection::vec(prop_oneof![8 => 0..4, 1 => -3..0, 1 => 65_536..65_540], 0..10),
        ) {
            let limits = format!("{initial} {}", maximum.map(|pages| pages.to_string()).unwrap_or_default());
            let plain = wat::parse_str(format!("(module {})", module(&limits, more))).unwrap();
            let ((expected, size), (seen, real)) = (history(&plain, &growths), history(&add(&plain).unwrap(), &growths));
            prop_assert_eq!((seen, real), (expected, size.max(initial + PAGES)));
        }

        #[test]
        fn a_damaged_module_is_left_alone_or_stays_valid(place in any::<prop::sample::Index>(), byte: u8) {
            let mut wasm = wat::parse_str(format!("(component (core module {}))", module("1", ""))).unwrap();
            *place.get_mut(&mut wasm) = byte;
            prop_assert!(add(&wasm).is_none_or(|wasm| wasmparser::validate(&wasm).is_ok()));
        }
    }

    #[test]
    fn a_module_in_a_component_gets_it_unless_another_could_tell() {
        let component = |other: &str| {
            let user = format!(r#"(core module (import "a" "memory" (memory 0)) {other})"#);
            with_headroom(&format!("(component (component (core module {})) {user})", module("1", "")))
        };
        let sizes: Vec<u64> = (survey(&component("").unwrap()).unwrap().iter())
            .flat_map(|module| module.memories.iter().map(|memory| memory.initial))
            .collect();
        assert_eq!(sizes, [1 + PAGES]);
        assert_eq!(component("(func (drop (memory.size)))"), None);
        assert_eq!(component("(memory 127)"), None, "its memories together are too large");
    }

    #[test]
    fn what_is_invalid_unusual_or_without_room_is_left_alone() {
        let cases = [
            ("1", "(func (drop (global.get 0)))"),
            ("1", "(memory 1)"),
            ("1 9 shared", ""),
            ("1 1", ""),
            ("129", ""),
        ];
        for (limits, more) in cases {
            assert_eq!(with_headroom(&format!("(module {})", module(limits, more))), None, "{limits} {more}");
        }
    }
}
