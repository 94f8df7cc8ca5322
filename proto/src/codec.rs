//! The codec of all calls: protobuf, after a count of a request's fields.
//!
//! A repeated field takes two bytes on the wire and a hundred or more once it is decoded. So the limit on a message's
//! size does not bound its memory, and a request with too many fields is refused before it is decoded.

use std::any::TypeId;

use blobweave_core::limits::FIELDS_PER_REQUEST;
use bytes::Buf;
use prost::Message;
use prost::encoding::{DecodeContext, WireType, decode_key, decode_varint, skip_field};
use tonic::Status;
use tonic::codec::{Codec, DecodeBuf, Decoder};
use tonic_prost::{ProstCodec, ProstDecoder, ProstEncoder};

use crate::{Error, ErrorKind, Result, v1 as proto};

/// The fields of a message, by number, that hold messages whose own fields are counted too.
struct Shape(&'static [(u32, &'static Shape)]);

const FLAT: Shape = Shape(&[]);
/// `write` has the extents.
const CHANGE: Shape = Shape(&[(3, &FLAT)]);
/// `create_volume` and `clone_volume` have options, `commit` and `stage` changes, and `grant` volumes.
const SUBMIT: Shape =
    Shape(&[(4, &FLAT), (5, &FLAT), (8, &Shape(&[(1, &CHANGE)])), (9, &Shape(&[(2, &CHANGE)])), (18, &FLAT)]);
const CARRY: Shape = Shape(&[(1, &SUBMIT)]);
/// `tenants` has holds.
const RENEW: Shape = Shape(&[(9, &FLAT)]);

/// The shape of each request that clients send and that has repeated fields.
fn shape_of<M: 'static>() -> Option<&'static Shape> {
    let shapes = [
        (TypeId::of::<proto::SubmitRequest>(), &SUBMIT),
        (TypeId::of::<proto::CarryRequest>(), &CARRY),
        (TypeId::of::<proto::RenewRequest>(), &RENEW),
        (TypeId::of::<proto::PutRequest>(), &FLAT),
        (TypeId::of::<proto::TouchRequest>(), &FLAT),
        (TypeId::of::<proto::GetRequest>(), &FLAT),
    ];
    shapes.into_iter().find(|(id, _)| *id == TypeId::of::<M>()).map(|(_, shape)| shape)
}

/// Adds the fields of an encoded message to `count`, and fails once they are too many.
fn count_fields(mut message: &[u8], shape: &Shape, count: &mut usize) -> Result<()> {
    let malformed = || Error::new(ErrorKind::Invalid, "a request is not valid protobuf");
    while !message.is_empty() {
        *count += 1;
        if *count > FIELDS_PER_REQUEST {
            let message = format!("a request is over the limit of {FIELDS_PER_REQUEST} fields: split it");
            return Err(Error::new(ErrorKind::TooLarge, message));
        }
        let (number, wire_type) = decode_key(&mut message).map_err(|_| malformed())?;
        match shape.0.iter().find(|(nested, _)| *nested == number) {
            Some((_, nested)) if wire_type == WireType::LengthDelimited => {
                let length = decode_varint(&mut message).ok().and_then(|length| usize::try_from(length).ok());
                let body = length.and_then(|length| message.split_off(..length)).ok_or_else(malformed)?;
                count_fields(body, nested, count)?;
            }
            _ => skip_field(wire_type, number, &mut message, DecodeContext::default()).map_err(|_| malformed())?,
        }
    }
    Ok(())
}

/// `build.rs` has the generated clients and servers use this.
pub struct CountingCodec<T, U>(ProstCodec<T, U>);

impl<T, U> Default for CountingCodec<T, U> {
    fn default() -> Self {
        Self(ProstCodec::default())
    }
}

impl<T: Message + Send + 'static, U: Message + Default + Send + 'static> Codec for CountingCodec<T, U> {
    type Encode = T;
    type Decode = U;
    type Encoder = ProstEncoder<T>;
    type Decoder = CountingDecoder<U>;

    fn encoder(&mut self) -> Self::Encoder {
        self.0.encoder()
    }

    fn decoder(&mut self) -> Self::Decoder {
        CountingDecoder(self.0.decoder())
    }
}

pub struct CountingDecoder<U>(ProstDecoder<U>);

impl<U: Message + Default + 'static> Decoder for CountingDecoder<U> {
    type Item = U;
    type Error = Status;

    fn decode(&mut self, buffer: &mut DecodeBuf<'_>) -> Result<Option<U>, Status> {
        if let Some(shape) = shape_of::<U>() {
            debug_assert_eq!(buffer.chunk().len(), buffer.remaining(), "tonic gathers a message in one piece");
            count_fields(buffer.chunk(), shape, &mut 0)?;
        }
        self.0.decode(buffer)
    }
}

#[cfg(test)]
mod tests {
    use blobweave_core::limits::{CHANGES_PER_COMMIT, EXTENTS_PER_COMMIT};

    use super::*;
    use crate::v1::change;
    use crate::v1::submit_request::Action;

    fn check<M: Message + 'static>(message: &M) -> Result<(), ErrorKind> {
        count_fields(&message.encode_to_vec(), shape_of::<M>().unwrap(), &mut 0).map_err(|error| error.kind())
    }

    fn submit(action: Action) -> proto::SubmitRequest {
        proto::SubmitRequest { action: Some(action), ..Default::default() }
    }

    fn writes(changes: usize, extents: usize) -> Vec<proto::Change> {
        let write = proto::Write { offset: Some(1), length: 1, epoch: 1, extents: vec![Default::default(); extents] };
        let mut change = proto::Change { time: Some(1), target: Some(Default::default()), ..Default::default() };
        change.action = Some(change::Action::Write(write));
        vec![change; changes]
    }

    #[test]
    fn the_largest_commit_passes_and_a_flood_of_empty_fields_does_not() {
        let commit = |changes| submit(Action::Commit(proto::Commit { changes, ..Default::default() }));
        assert_eq!(check(&commit(writes(CHANGES_PER_COMMIT, EXTENTS_PER_COMMIT / CHANGES_PER_COMMIT))), Ok(()));

        let many = FIELDS_PER_REQUEST + 1;
        let tenants = Some(proto::TenantHolds { holds: vec![Default::default(); many] });
        let outcomes = [
            check(&commit(writes(1, many))),
            check(&submit(Action::Stage(proto::Stage { changes: writes(1, many), ..Default::default() }))),
            check(&submit(Action::Grant(proto::Grant { volumes: vec![String::new(); many], ..Default::default() }))),
            check(&proto::RenewRequest { tenants, ..Default::default() }),
            check(&proto::GetRequest { ranges: vec![Default::default(); many], ..Default::default() }),
        ];
        assert_eq!(outcomes, [Err(ErrorKind::TooLarge); 5]);
    }

    /// prost would decode all of the inner message before it noticed.
    #[test]
    fn a_message_that_is_longer_than_the_one_around_it_is_refused() {
        let commit_with_long_change = [0x42, 2, 0x0a, 2, 0x70, 1];
        assert_eq!(count_fields(&commit_with_long_change, &SUBMIT, &mut 0).unwrap_err().kind(), ErrorKind::Invalid);
    }
}
