//! Tests of the page encoding: round trips, damage, and the choice of a codec.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;

const ZSTD: Compression = Compression::Zstd { level: 3 };

fn noise(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    StdRng::seed_from_u64(1).fill(&mut bytes[..]);
    bytes
}

fn prose(length: usize) -> Vec<u8> {
    include_bytes!("../../../LICENSE").iter().cycle().take(length).copied().collect()
}

/// Normally distributed floats, as trained weights are, cut to their `width` high bytes.
fn weights(length: usize, width: usize) -> Vec<u8> {
    let mut random = StdRng::seed_from_u64(2);
    let normal = std::iter::repeat_with(|| ((0..12).map(|_| random.random::<f32>()).sum::<f32>() - 6.0) * 0.02);
    normal.flat_map(|weight| weight.to_le_bytes().into_iter().skip(4 - width)).take(length).collect()
}

fn read(name: &ValueName, page: &[u8], offset: usize, length: usize) -> Result<Vec<u8>, DecodeError> {
    let range = Header::decode(page)?.locate(page, offset as u32, length as u32)?;
    decode(name, page.get(range).ok_or(DecodeError::Corrupt("short"))?, Some(offset..offset + length))
}

/// The fraction of `raw` that encoding saves.
fn saving(raw: &[u8], compression: Compression) -> f64 {
    1.0 - encode(&ValueName::of_content(raw), raw, compression).len() as f64 / raw.len() as f64
}

fn content() -> impl Strategy<Value = Vec<u8>> {
    (0..5, prop_oneof![1..300usize, 1..200_000usize]).prop_map(|(kind, length)| match kind {
        0 => noise(length),
        1 => prose(length),
        2 => weights(length, 2),
        3 => weights(length, 4),
        _ => [prose(length / 2), noise(length - length / 2)].concat(),
    })
}

fn compression() -> impl Strategy<Value = Compression> {
    prop_oneof![Just(Compression::None), Just(Compression::Lz4), Just(ZSTD)]
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 200, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default()
    })]

    #[test]
    fn any_range_reads_back(raw in content(), compression in compression(), ends in any::<[prop::sample::Index; 2]>()) {
        let name = ValueName::of_content(&raw);
        let page = encode(&name, &raw, compression);
        let header = verify(&name, &page).unwrap();
        prop_assert!(decode(&name, &page[header.table_end()..], None).unwrap() == raw);
        let offset = ends[0].index(raw.len());
        let length = 1 + ends[1].index(raw.len() - offset);
        prop_assert!(read(&name, &page, offset, length).unwrap() == raw[offset..offset + length]);
    }

    #[test]
    fn a_flipped_bit_never_gives_other_bytes(
        raw in content(), compression in compression(), place in any::<prop::sample::Index>(), early in any::<bool>(),
        bit in 0..8u8,
    ) {
        let name = ValueName::of_content(&raw);
        let mut page = encode(&name, &raw, compression);
        let place = place.index(if early { page.len().min(64) } else { page.len() });
        page[place] ^= 1 << bit;
        prop_assert!(place == 1 || verify(&name, &page).is_err());
        prop_assert!(read(&name, &page, 0, raw.len()).map_or(true, |bytes| bytes == raw));
    }
}

#[test]
fn a_page_under_another_name_is_refused() {
    let page = encode(&ValueName([1; 32]), b"some bytes", Compression::None);
    assert!(read(&ValueName([2; 32]), &page, 0, 10).is_err());
}

#[test]
fn a_small_read_moves_one_frame() {
    for (raw, frame_bytes) in [(noise(1 << 20), 4096 + FRAME_HEADER_BYTES), (prose(1 << 20), 16 << 10)] {
        let page = encode(&ValueName([0; 32]), &raw, Compression::Lz4);
        assert!(Header::decode(&page).unwrap().locate(&page, 503_808, 4096).unwrap().len() <= frame_bytes);
    }
}

#[test]
fn incompressible_pages_get_no_further_than_the_sample() {
    for compression in [Compression::Lz4, ZSTD] {
        assert_eq!(Encoder::for_page(&noise(1 << 20), compression).codec(), Codec::Raw);
        assert_ne!(Encoder::for_page(&prose(1 << 20), compression).codec(), Codec::Raw);
        assert!(saving(&noise(1 << 20), compression) > -0.0053);
    }
}

#[test]
fn grouping_bytes_shrinks_model_weights() {
    let bf16 = weights(1 << 20, 2);
    assert_eq!(Encoder::for_page(&bf16, ZSTD).codec(), Codec::ZstdPairs);
    assert!(saving(&bf16, ZSTD) >= 0.25, "{}", saving(&bf16, ZSTD));
    assert_eq!(Encoder::for_page(&bf16, Compression::Lz4).codec(), Codec::Raw);
    assert!(saving(&weights(1 << 20, 4), ZSTD) >= 0.12);
}

#[test]
fn the_frames_of_a_raw_page_are_found_without_its_table() {
    let raw = noise(100_000);
    let name = ValueName::of_content(&raw);
    let length = raw.len() as u32;
    for page in [encode(&name, &raw, Compression::Lz4), encode_in_frames(&name, &raw, Compression::None, Some(14))] {
        assert_eq!(authenticate(&name, &page).unwrap(), None);
        for range in [0..1, 16_383..16_385, 16_384..32_768, 99_999..100_000] {
            let located = Header::decode(&page).unwrap().locate(&page, range.start as u32, range.len() as u32);
            assert_eq!(guess_frames(page.len() as u32, length, &range), Some(located.unwrap()));
        }
    }
    let compressed = encode(&name, &prose(raw.len()), Compression::Lz4);
    assert_eq!(guess_frames(compressed.len() as u32, length, &(0..1)), None);
}

#[test]
fn only_the_content_that_a_name_is_the_hash_of_is_authentic() {
    let raw = prose(100_000);
    let name = ValueName::of_content(&raw);
    for compression in [Compression::None, Compression::Lz4, ZSTD] {
        assert_eq!(authenticate(&name, &encode(&name, &raw, compression)).unwrap(), None);
        let misnamed = encode(&name, &raw[1..], compression);
        assert!(verify(&name, &misnamed).is_ok() && authenticate(&name, &misnamed).is_err());
    }
}

#[test]
fn a_compressed_page_of_an_uncompressed_ones_length_is_encoded_anew() {
    const SKIPPABLE_FRAME_MAGIC: u32 = 0x184d_2a50;
    let raw = prose(2 << 14);
    let name = ValueName::of_content(&raw);
    let plain = encode(&name, &raw, Compression::None);

    // zstd passes over the padding, whatever it holds.
    let header = PageHeader { format: PAGE.version, frame_shift: MAX_FRAME_SHIFT, raw_length: U32::new(2 << 14) };
    let mut page = [header.as_bytes(), &(plain.len() as u32).to_le_bytes()].concat();
    let mut payload = zstd::bulk::compress(&raw, 1).unwrap();
    let payload_bytes = plain.len() - page.len() - FRAME_HEADER_BYTES;
    let padding_bytes = (payload_bytes - payload.len() - 8) as u32;
    payload.extend([SKIPPABLE_FRAME_MAGIC, padding_bytes].map(u32::to_le_bytes).concat());
    payload.resize(payload_bytes, 0);
    Frame { codec: Codec::Zstd, raw: 0..raw.len(), payload: &payload }.append_to(&name, &mut page);

    assert!(authenticate(&name, &page).unwrap() == Some(plain));
}
