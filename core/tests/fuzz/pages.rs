//! Fuzzing the decoding of pages and their frames.

use std::ops::Range;

use blobweave_core::format::checksum;
use blobweave_core::id::ValueName;
use blobweave_core::page::{self, Compression, Header};

use crate::mutator::{Mutator, cases};

const NAME: ValueName = ValueName([7; 32]);

/// Raw bytes and their pages, of one frame and of several, in every codec.
fn samples() -> Vec<(Vec<u8>, Vec<u8>)> {
    let mut mutator = Mutator::new(0, 0);
    let mut samples = Vec::new();
    for length in [1, 300, 9000, 70_000] {
        let prose: Vec<u8> = include_bytes!("../../../LICENSE").iter().cycle().take(length).copied().collect();
        // Like floats: the last byte of each takes few values.
        let mut floats = |width: usize| {
            let byte = |(at, byte): (usize, u8)| {
                if at % width == width - 1 { byte & 1 } else { byte }
            };
            mutator.noise(length).into_iter().enumerate().map(byte).collect::<Vec<u8>>()
        };
        let zstd = Compression::Zstd { level: 1 };
        let kinds = [(floats(2), zstd), (floats(4), zstd)].into_iter();
        for (raw, compression) in kinds.chain([Compression::None, Compression::Lz4, zstd].map(|it| (prose.clone(), it)))
        {
            let page = page::encode(&NAME, &raw, compression);
            samples.push((raw, page));
        }
    }
    samples
}

fn frames(page: &[u8]) -> &[u8] {
    &page[Header::decode(page).unwrap().table_end()..]
}

fn range_in(mutator: &mut Mutator, length: usize) -> Range<usize> {
    let start = mutator.below(length);
    start..start + 1 + mutator.below(length - start)
}

/// Reads a range: locates the frames as a store does, and decodes them as a client does.
fn read(page: &[u8], range: Range<usize>) -> Option<Vec<u8>> {
    let frames = Header::decode(page).ok()?.locate(page, range.start as u32, range.len() as u32).ok()?;
    page::decode(&NAME, page.get(frames)?, Some(range)).ok()
}

#[test]
fn a_damaged_page_gives_the_right_bytes_or_an_error() {
    let samples = samples();
    let mut survived = 0;
    for mut mutator in cases(20_000) {
        let (raw, page) = &samples[mutator.below(samples.len())];
        let damaged = mutator.bytes(page);
        let range = range_in(&mut mutator, raw.len());
        let bytes = read(&damaged, range.clone());
        assert!(bytes.as_ref().is_none_or(|bytes| *bytes == raw[range]));
        survived += usize::from(bytes.is_some() && damaged != *page);
        if let Ok(header) = page::verify(&NAME, &damaged) {
            assert_eq!(header.raw_length as usize, raw.len());
            assert!(bytes.is_some() && page::decode(&NAME, frames(&damaged), None).unwrap() == *raw);
        }
        assert!(page::decode(&ValueName([8; 32]), frames(page), None).is_err());
    }
    assert!(survived > 0, "damage elsewhere in a page should spare a read");
}

#[test]
fn a_frame_with_a_valid_checksum_gives_the_length_that_it_names_or_an_error() {
    let samples = samples();
    let mut decoded = 0;
    for mut mutator in cases(10_000) {
        let (_, encoded) = &samples[mutator.below(samples.len())];
        let valid = frames(encoded);
        let number = |fields: &[u8], at: usize| u32::from_le_bytes(*fields[at..].first_chunk().unwrap()) as usize;
        // A frame has its codec at 0, raw offset at 1, raw length at 5, stored length at 9 and payload at 17.
        let mut fields = valid[..9].to_vec();
        let mut payload = valid[17..][..number(valid, 9)].to_vec();
        match mutator.below(4) {
            0 => fields[0] = mutator.below(6) as u8,
            1 => fields = mutator.bytes(&fields),
            _ => payload = mutator.bytes(&payload),
        }
        fields.resize(9, 0);
        fields.extend((payload.len() as u32).to_le_bytes());
        let frame = [&fields[..], &checksum(&[&NAME.0, &fields, &payload]).to_le_bytes(), &payload].concat();
        if let Ok(raw) = page::decode(&NAME, &frame, None) {
            assert_eq!((0, raw.len()), (number(&fields, 1), number(&fields, 5)));
            let range = range_in(&mut mutator, raw.len());
            assert!(page::decode(&NAME, &frame, Some(range.clone())).unwrap() == raw[range]);
            decoded += 1;
        }
    }
    assert!(decoded > 0, "no forged frame got past its checksum");
}
