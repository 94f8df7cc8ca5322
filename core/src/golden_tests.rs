//! The stored bytes of pages, nodes and keys, exactly as the first release wrote them.
//!
//! A failure here means that stored data would no longer open. Change the code, never these bytes.

use crate::extent::{Extent, Source};
use crate::id::{GroupId, TenantId, TicketId, ValueName, ValueRef};
use crate::page::{self, Compression};
use crate::tree::{self, Node};

const NAME: ValueName = ValueName([0xab; 32]);

const RAW_PAGE: &str = "01 0e 05000000  20000000  00 00000000 05000000 05000000 8db1da7d 68656c6c6f";
/// What comes before and after the 16 KiB of the first frame's payload.
const TWO_FRAME_PREFIX: &str = "01 0e 02400000  1f400000 32400000  00 00000000 00400000 00400000 bda2230f";
const TWO_FRAME_SUFFIX: &str = "00 00400000 02000000 02000000 a1f4c95e 0707";
const LZ4_PAGE: &str =
    "01 10 58020000  2e000000  01 00000000 58020000 13000000 d232005c 6f7765617665200600ffff3b60776561766520";
const NODE: &str = "01 \
    0100000000000000 0302000000000000 01 04030201 \
        1111111111111111111111111111111111111111111111111111111111111111 0504000000000000 \
    0010000000000000 0020000000000000 02 06000000 \
        2222222222222222222222222222222222222222222222222222222222222222 0800000000000000 0900000000000000 \
    0000080400000000 0000040000000000 03 07000000 \
        33333333333333333333333333333333 02 0b0a000000000000";

/// Decodes hexadecimal digits, and ignores the spaces between fields.
fn unhex(text: &str) -> Vec<u8> {
    let digits = text.replace(' ', "");
    (0..digits.len()).step_by(2).map(|at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap()).collect()
}

/// A page states the size of its frames, and the first release chose other sizes than today's does.
fn encode_as_first_release(raw: &[u8], compression: Compression) -> Vec<u8> {
    page::encode_in_frames(&NAME, raw, compression, Some(if compression == Compression::None { 14 } else { 16 }))
}

fn decode_page(page: &[u8]) -> Vec<u8> {
    let header = page::verify(&NAME, page).unwrap();
    page::decode(&NAME, &page[header.table_end()..], None).unwrap()
}

fn node_pointer() -> Extent {
    let source = Source::Node { group: GroupId(7), ticket: TicketId([0x33; 16]), level: 2, data_bytes: 0x0a0b };
    Extent { start: 0x0102 * tree::span(2), length: tree::span(2), source }
}

fn node_with_every_kind_of_extent() -> Node {
    let page = ValueRef { group: GroupId(0x0102_0304), name: ValueName([0x11; 32]) };
    let list = ValueRef { group: GroupId(6), name: ValueName([0x22; 32]) };
    let extents = vec![
        Extent { start: 1, length: 0x0203, source: Source::Page { value: page, offset: 0x0405 } },
        Extent { start: 0x1000, length: 0x2000, source: Source::List { value: list, offset: 8, data_bytes: 9 } },
        node_pointer(),
    ];
    Node { extents }
}

#[test]
fn an_uncompressed_page_keeps_its_bytes() {
    assert_eq!(encode_as_first_release(b"hello", Compression::None), unhex(RAW_PAGE));
    assert_eq!(decode_page(&unhex(RAW_PAGE)), b"hello");
}

#[test]
fn a_frame_table_keeps_its_bytes() {
    let raw = [7; (16 << 10) + 2];
    let stored = [unhex(TWO_FRAME_PREFIX), raw[..16 << 10].to_vec(), unhex(TWO_FRAME_SUFFIX)].concat();
    assert!(encode_as_first_release(&raw, Compression::None) == stored);
    assert!(decode_page(&stored) == raw);
}

/// Another release of the LZ4 library may compress differently, so only the header and the decoding are fixed.
#[test]
fn a_compressed_page_still_decodes() {
    let raw = b"weave ".repeat(100);
    let stored = unhex(LZ4_PAGE);
    assert_eq!(decode_page(&stored), raw);
    assert_eq!(encode_as_first_release(&raw, Compression::Lz4)[..page::HEADER_BYTES], stored[..page::HEADER_BYTES]);
}

#[test]
fn a_node_keeps_its_bytes() {
    assert_eq!(node_with_every_kind_of_extent().encode(), unhex(NODE));
    assert_eq!(Node::decode(&unhex(NODE)), Ok(node_with_every_kind_of_extent()));
}

#[test]
fn keys_keep_their_bytes() {
    let node_name = node_pointer().indirection().unwrap().name;
    assert_eq!(node_name.0[..], unhex("33333333333333333333333333333333 02 0000000000000102 00000000000000"));
    assert_eq!(TenantId::of("default").0[..], unhex("8b021dbc34ac45be230b8f06bc0ebb91"));
    assert_eq!(NAME.fingerprint(TenantId([0xcd; 16]), 0x0102), 0x4705_9b2d_2e22_ca98);
}
