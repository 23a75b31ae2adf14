//! Member offsets from the kernel's BTF. Rust emits no CO-RE relocations, and aya keeps its parsed
//! members private. The format is in the kernel's `Documentation/bpf/btf.rst`.

use foldhash::HashMap;

const MAGIC: u16 = 0xeb9f;

/// The anonymous members, typedefs and qualifiers entered in search of one member. A limit on depth
/// alone would let a struct that holds itself several times take for ever.
const MAX_VISITS: u8 = 255;

const INT: u32 = 1;
const PTR: u32 = 2;
const ARRAY: u32 = 3;
const STRUCT: u32 = 4;
const UNION: u32 = 5;
const ENUM: u32 = 6;
const TYPEDEF: u32 = 8;
const VOLATILE: u32 = 9;
const CONST: u32 = 10;
const FUNC: u32 = 12;
const FUNC_PROTO: u32 = 13;
const VAR: u32 = 14;
const DATASEC: u32 = 15;
const DECL_TAG: u32 = 17;
const TYPE_TAG: u32 = 18;
const ENUM64: u32 = 19;

#[derive(Clone, Copy, Default)]
struct Type<'a> {
    name: u32,
    kind: u32,
    /// Members carry a bit-field size above their offset.
    has_bit_fields: bool,
    /// For a typedef or a qualifier, the type that it stands for.
    target: u32,
    body: &'a [u8],
}

pub struct Btf<'a> {
    types: Vec<Type<'a>>,
    strings: &'a [u8],
    named: HashMap<(u32, &'a [u8]), u32>,
}

/// What a probe attaches to.
#[derive(Clone, Debug)]
pub struct Target {
    id: u32,
    kind: u32,
    name: String,
}

/// BTF in which `targets` have their ids, and every other type is a pointer to nothing. aya needs
/// no more to attach, and parsing the kernel's again would double the daemon's start.
pub fn outline(targets: &[Target]) -> Vec<u8> {
    let count = targets.iter().map(|target| target.id as usize).max().unwrap_or(0);
    let mut types = vec![[0, PTR << 24, 0]; count];
    let mut strings = vec![0];
    for Target { id, kind, name } in targets {
        types[*id as usize - 1] = [strings.len() as u32, kind << 24, 0];
        strings.extend(name.bytes().chain([0]));
    }
    let types: &[u8] = bytemuck::cast_slice(&types);
    let sections = [24, 0, types.len() as u32, types.len() as u32, strings.len() as u32];
    [&MAGIC.to_ne_bytes(), [1, 0].as_slice(), bytemuck::cast_slice(&sections), types, &strings]
        .concat()
}

fn word(bytes: &[u8], index: usize) -> Option<u32> {
    Some(u32::from_ne_bytes(*bytes.get(4 * index..)?.first_chunk()?))
}

impl<'a> Btf<'a> {
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        if u16::from_ne_bytes(*bytes.first_chunk()?) != MAGIC {
            return None;
        }
        let data = bytes.get(word(bytes, 1)? as usize..)?;
        let section =
            |at| data.get(word(bytes, at)? as usize..)?.get(..word(bytes, at + 1)? as usize);
        let mut btf =
            Self { types: vec![Type::default()], strings: section(4)?, named: HashMap::default() };

        let mut rest = section(2)?;
        while !rest.is_empty() {
            let (name, info, target) = (word(rest, 0)?, word(rest, 1)?, word(rest, 2)?);
            let (kind, count) = (info >> 24 & 0x1f, (info & 0xffff) as usize);
            let body_len = match kind {
                INT | VAR | DECL_TAG => 4,
                ARRAY => 12,
                ENUM | FUNC_PROTO => 8 * count,
                STRUCT | UNION | DATASEC | ENUM64 => 12 * count,
                _ => 0,
            };
            let body;
            (body, rest) = rest[12..].split_at_checked(body_len)?;
            if matches!(kind, STRUCT | ENUM | TYPEDEF) {
                btf.named.entry((kind, btf.string(name)?)).or_insert(btf.types.len() as u32);
            }
            btf.types.push(Type { name, kind, has_bit_fields: info >> 31 == 1, target, body });
        }
        Some(btf)
    }

    pub fn tracepoint(&self, name: &str) -> Option<Target> {
        let name = format!("btf_trace_{name}");
        let id = *self.named.get(&(TYPEDEF, name.as_bytes()))?;
        Some(Target { id, kind: TYPEDEF, name })
    }

    /// A function that takes this many arguments.
    pub fn function(&self, name: &str, arguments: usize) -> Option<Target> {
        let is_it =
            |found: &Type| found.kind == FUNC && self.string(found.name) == Some(name.as_bytes());
        let id = self.types.iter().position(is_it)?;
        let prototype = self.types.get(self.types[id].target as usize)?;
        (prototype.body.len() == 8 * arguments).then(|| Target {
            id: id as u32,
            kind: FUNC,
            name: name.to_owned(),
        })
    }

    /// The byte offset of "type.member.member".
    pub fn offset(&self, place: &str) -> Option<u32> {
        let mut names = place.split('.');
        let outermost = *self.named.get(&(STRUCT, names.next()?.as_bytes()))?;
        let found = names.try_fold((0u32, outermost), |(offset, within), name| {
            let mut visits_left = MAX_VISITS;
            let (inner, id) = self.member(within, name, &mut visits_left)?;
            Some((offset.checked_add(inner)?, id))
        });
        found.map(|(offset, _)| offset)
    }

    pub fn enum_value(&self, enumeration: &str, name: &str) -> Option<u32> {
        let id = *self.named.get(&(ENUM, enumeration.as_bytes()))?;
        let mut values = self.types[id as usize].body.chunks_exact(8);
        word(values.find(|value| self.is_named(value, name))?, 1)
    }

    /// The offset and type of a member, which may lie in an anonymous struct or union.
    fn member(&self, within: u32, name: &str, visits_left: &mut u8) -> Option<(u32, u32)> {
        *visits_left = visits_left.checked_sub(1)?;
        let within = self.types.get(within as usize)?;
        match within.kind {
            TYPEDEF | VOLATILE | CONST | TYPE_TAG => self.member(within.target, name, visits_left),
            STRUCT | UNION => within.body.chunks_exact(12).find_map(|member| {
                let (id, bits) = (word(member, 1)?, word(member, 2)?);
                let offset = (if within.has_bit_fields { bits & 0xff_ffff } else { bits }) / 8;
                if self.is_named(member, "") {
                    let (inner, id) = self.member(id, name, visits_left)?;
                    Some((offset.checked_add(inner)?, id))
                } else {
                    self.is_named(member, name).then_some((offset, id))
                }
            }),
            _ => None,
        }
    }

    fn is_named(&self, entry: &[u8], name: &str) -> bool {
        word(entry, 0).and_then(|at| self.string(at)) == Some(name.as_bytes())
    }

    fn string(&self, at: u32) -> Option<&'a [u8]> {
        self.strings.get(at as usize..)?.split(|&byte| byte == 0).next()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn offsets_come_from_the_running_kernel_and_a_cut_file_is_refused() {
        let bytes =
            std::fs::read(super::super::support::KERNEL_BTF).expect("this kernel has no BTF");
        let btf = Btf::parse(&bytes).unwrap();
        assert_eq!(btf.offset("list_head.prev"), Some(8));
        // `len` lies in an anonymous struct in an anonymous union.
        assert_eq!(
            btf.offset("dentry.d_name.len"),
            btf.offset("dentry.d_name").map(|name| name + 4)
        );
        assert_eq!(btf.offset("dentry.no_such_member"), None);
        assert_eq!(btf.enum_value("pageflags", "PG_locked"), Some(0));
        let exec = btf.tracepoint("sched_process_exec").unwrap();
        let outlined = outline(std::slice::from_ref(&exec));
        assert_eq!(
            Btf::parse(&outlined).unwrap().tracepoint("sched_process_exec").unwrap().id,
            exec.id
        );
        assert!(Btf::parse(&bytes[..bytes.len() / 2]).is_none());
    }
}
