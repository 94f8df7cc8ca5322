//! Seeded mutation of valid encodings. The fuzz tests of every crate include this file.

// No crate needs all of it.
#![allow(dead_code)]

/// Every case of every seed in `SEEDS=a..b`, each with a mutator of its own.
pub fn cases(count: u64) -> impl Iterator<Item = Mutator> {
    let seeds = std::env::var("SEEDS").unwrap_or_else(|_| "0..1".to_owned());
    let (first, end) = seeds.split_once("..").expect("SEEDS reads like 0..100");
    let seeds = first.parse::<u64>().unwrap()..end.parse().unwrap();
    seeds.flat_map(move |seed| (0..count).map(move |case| Mutator::new(seed, case)))
}

pub struct Mutator {
    seed: u64,
    case: u64,
    state: u64,
}

impl Drop for Mutator {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("this was case {} of SEEDS={}..{}", self.case, self.seed, self.seed + 1);
        }
    }
}

impl Mutator {
    pub fn new(seed: u64, case: u64) -> Self {
        Self { seed, case, state: seed << 32 | case }
    }

    /// Any number. The generator is Wyrand, written out because not every crate depends on a generator.
    pub fn any(&mut self) -> u64 {
        self.state = self.state.wrapping_add(0xa076_1d64_78bd_642f);
        let product = u128::from(self.state) * u128::from(self.state ^ 0xe703_7ed1_a0b4_28db);
        (product >> 64) as u64 ^ product as u64
    }

    /// A number below `end`, or 0 if `end` is 0.
    pub fn below(&mut self, end: usize) -> usize {
        self.any() as usize % end.max(1)
    }

    pub fn small(&mut self, end: u64) -> u64 {
        self.below(end as usize) as u64
    }

    pub fn one_in(&mut self, count: usize) -> bool {
        self.below(count) == 0
    }

    pub fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())].clone()
    }

    /// A number that is usually next to a power of two or a limit, where arithmetic overflows.
    pub fn number(&mut self) -> u64 {
        let power = match self.below(4) {
            0 => return self.small(20),
            1 => return self.any() >> self.below(64),
            2 => 1u64 << self.below(64),
            _ => self.pick(&[0, 1 << 16, 1 << 26, 1 << 32, 1 << 54, 1 << 63]),
        };
        power.wrapping_add(self.small(3)).wrapping_sub(1)
    }

    pub fn noise(&mut self, length: usize) -> Vec<u8> {
        (0..length).map(|_| self.any() as u8).collect()
    }

    /// A copy of `valid` with a few changes. Half of them are near the start, where the headers are.
    pub fn bytes(&mut self, valid: &[u8]) -> Vec<u8> {
        let mut bytes = valid.to_vec();
        for _ in 0..self.pick(&[1, 1, 2, 4]) {
            let reach = self.pick(&[bytes.len(), bytes.len().min(48)]);
            let at = self.below(reach);
            let end = bytes.len().min(at + self.pick(&[1, 1, 4, 8]));
            match self.below(10) {
                0..3 if at < end => bytes[at] ^= 1 << self.below(8),
                3..6 => bytes[at..end].copy_from_slice(&self.number().to_le_bytes()[..end - at]),
                6 => bytes.truncate(at),
                7 => drop(bytes.drain(at..end)),
                8 => drop(bytes.splice(at..at, valid.iter().copied().skip(self.below(valid.len())).take(80))),
                _ => bytes.extend(self.noise(end - at + 1)),
            }
        }
        bytes
    }

    /// One of the samples, with pieces of the others, numbers and awkward characters in it.
    pub fn text(&mut self, samples: &[&str]) -> String {
        let mut text: Vec<char> = self.pick(samples).chars().collect();
        for _ in 0..self.below(4) {
            let piece = match self.below(5) {
                0 => self.number().to_string(),
                1 => self.pick(samples).chars().skip(self.below(12)).take(1 + self.below(12)).collect(),
                2 => self.pick(&["9", "0", "a"]).repeat(self.pick(&[1, 20, 39, 64, 254])),
                3 => String::new(),
                _ => self.pick(&["/", "@", ".", "..", ":", "-", "+", " ", "\n", "\0", "é", "İ", "٣", "😀"]).into(),
            };
            let at = self.below(text.len() + 1);
            let end = text.len().min(at + self.below(3));
            text.splice(at..end, piece.chars());
        }
        text.into_iter().collect()
    }

    /// Changes one field of a protobuf message, at any depth, and keeps the lengths around it right.
    pub fn message(&mut self, valid: &[u8]) -> Vec<u8> {
        let Some(mut fields) = fields(valid).filter(|fields| !fields.is_empty()) else {
            return self.bytes(valid);
        };
        let at = self.below(fields.len());
        let (tag, value) = fields[at].clone();
        match (self.below(16), tag & 7) {
            (0, _) => drop(fields.remove(at)),
            (1, _) => fields.push((tag, value)),
            (2, kind) => fields[at] = ((1 + self.small(14)) << 3 | kind, value),
            // Protobuf omits a field that is 0, so such a field can be changed only by adding it.
            (3, _) => fields.push(((1 + self.small(6)) << 3, varint(self.number()))),
            (_, VARINT) => fields[at] = (tag, varint(self.number())),
            (_, DELIMITED) => fields[at] = (tag, self.message(&value)),
            _ => fields[at] = (tag, self.number().to_le_bytes()[..value.len()].to_vec()),
        }
        let encode = |(tag, value): (u64, Vec<u8>)| {
            let length = if tag & 7 == DELIMITED { varint(value.len() as u64) } else { Vec::new() };
            [varint(tag), length, value].concat()
        };
        fields.into_iter().flat_map(encode).collect()
    }
}

const VARINT: u64 = 0;
const DELIMITED: u64 = 2;

fn varint(mut number: u64) -> Vec<u8> {
    let mut bytes = Vec::new();
    while number >= 0x80 {
        bytes.push(number as u8 | 0x80);
        number >>= 7;
    }
    bytes.push(number as u8);
    bytes
}

fn take_varint(bytes: &mut &[u8]) -> Option<u64> {
    let length = bytes.iter().take(10).position(|byte| *byte < 0x80)? + 1;
    Some(bytes.split_off(..length)?.iter().rfold(0, |number, byte| number << 7 | u64::from(byte & 0x7f)))
}

/// Each field's tag and value, if the bytes read as a message.
fn fields(mut bytes: &[u8]) -> Option<Vec<(u64, Vec<u8>)>> {
    let mut fields = Vec::new();
    while !bytes.is_empty() {
        let tag = take_varint(&mut bytes)?;
        let length = match tag & 7 {
            VARINT => bytes.iter().position(|byte| *byte < 0x80)? + 1,
            DELIMITED => take_varint(&mut bytes)? as usize,
            1 => 8,
            5 => 4,
            _ => return None,
        };
        fields.push((tag, bytes.split_off(..length)?.to_vec()));
    }
    Some(fields)
}

/// A message that has been through [`Mutator::message`] and still decodes. A macro, since not every crate has prost.
#[allow(unused_macros)]
macro_rules! mutated {
    ($mutator:expr, $valid:expr) => {{
        let mut message = $valid;
        let bytes = prost::Message::encode_to_vec(&message);
        loop {
            prost::Message::clear(&mut message);
            if prost::Message::merge(&mut message, &$mutator.message(&bytes)[..]).is_ok() {
                break message;
            }
        }
    }};
}
#[allow(unused_imports)]
pub(crate) use mutated;
