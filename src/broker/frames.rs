//! Mends message properties that lapin cannot parse, before it sees them.
//!
//! RabbitMQ passes on a `correlation_id` or a routing key of raw bytes, and headers of any size or
//! depth. lapin drops the whole connection over these, again on each redelivery, so one
//! message could stop a queue.

use std::io;

use amq_protocol::frame::parse_frame;
use tokio_util::bytes::{Buf, BufMut, Bytes, BytesMut};
use tokio_util::codec::Decoder;

const METHOD: u8 = 1;
const CONTENT_HEADER: u8 = 2;
const BASIC_DELIVER: [u8; 4] = [0, 60, 0, 60];
/// The smallest frame size that can be negotiated. The broker's own headers can push a sender's
/// past the limit, and a header frame cannot be split.
const LARGEST_HEADER: usize = 4096;
const FRAME_END: u8 = 0xce;
/// Type, channel and size in front, and the end mark behind.
const FRAME_OVERHEAD: usize = 8;
/// Far above any frame size that a broker negotiates.
const LARGEST_FRAME: usize = 1 << 27;
const HEADERS_FLAG: u16 = 1 << 13;

/// Passes on whole frames, as many as have arrived.
pub struct Frames;

impl Decoder for Frames {
    type Item = Bytes;
    type Error = io::Error;

    fn decode(&mut self, received: &mut BytesMut) -> io::Result<Option<Bytes>> {
        let mut whole = 0;
        while let Some(&[kind, _, _, a, b, c, d]) =
            received.get(whole..).and_then(<[u8]>::first_chunk)
        {
            let length = u32::from_be_bytes([a, b, c, d]) as usize + FRAME_OVERHEAD;
            if length > LARGEST_FRAME {
                return Err(io::Error::other("what answers there does not speak AMQP 0-9-1"));
            }
            let Some(frame) = received.get(whole..whole + length) else { break };
            if let Some(mended) = mended(kind, frame) {
                if whole > 0 {
                    break;
                }
                received.advance(length);
                return Ok(Some(mended));
            }
            whole += length;
        }
        Ok((whole > 0).then(|| received.split_to(whole).freeze()))
    }
}

/// `None` for a frame that needs no mending.
fn mended(kind: u8, frame: &[u8]) -> Option<Bytes> {
    match kind {
        CONTENT_HEADER if frame.len() > LARGEST_HEADER || parse_frame(frame).is_err() => {
            mend_header(frame)
        }
        METHOD if frame.get(7..11) == Some(&BASIC_DELIVER) => mend_routing_key(frame),
        _ => None,
    }
}

fn mend_routing_key(frame: &[u8]) -> Option<Bytes> {
    let after_text = |start: usize| Some(start + 1 + usize::from(*frame.get(start)?));
    // The consumer's tag, nine bytes, the exchange, and then the key behind its length.
    let (before, key) = frame.split_at_checked(after_text(after_text(11)? + 9)? + 1)?;
    let (_, key) = key.split_last().filter(|(_, key)| str::from_utf8(key).is_err())?;
    Some(before.iter().copied().chain(as_text(key)).chain([FRAME_END]).collect())
}

fn as_text(bytes: &[u8]) -> impl Iterator<Item = u8> {
    bytes.iter().map(|&byte| if byte.is_ascii() { byte } else { b'?' })
}

/// The same frame without its headers table, and with `?` for each byte that is not text.
fn mend_header(frame: &[u8]) -> Option<Bytes> {
    let (&[kind, channel @ .., _, _, _, _], rest) = frame.split_first_chunk::<7>()?;
    let (class_and_body_size, rest) = rest.split_first_chunk::<12>()?;
    let (flags, mut rest) = rest.split_first_chunk::<2>()?;
    let flags = u16::from_be_bytes(*flags);
    let mut payload = class_and_body_size.to_vec();
    payload.put_u16(flags & !HEADERS_FLAG);
    // The basic class's properties follow in the order of their flags, from the top bit down.
    for bit in (2..16).rev().filter(|bit| flags & (1 << bit) != 0) {
        let length = match bit {
            13 => 4 + u32::from_be_bytes(*rest.first_chunk()?) as usize,
            12 | 11 => 1,
            6 => 8,
            _ => 1 + usize::from(*rest.first()?),
        };
        let (value, after) = rest.split_at_checked(length)?;
        rest = after;
        match (bit, value) {
            (13, _) => {}
            (12 | 11 | 6, _) => payload.extend(value),
            (_, [length, text @ ..]) if str::from_utf8(text).is_err() => {
                payload.push(*length);
                payload.extend(as_text(text));
            }
            _ => payload.extend(value),
        }
    }
    let size = u32::try_from(payload.len()).ok()?.to_be_bytes();
    Some([&[kind][..], &channel, &size, &payload, &[FRAME_END]].concat().into())
}

#[cfg(test)]
mod tests {
    use amq_protocol::frame::AMQPFrame;

    use super::*;

    #[test]
    fn headers_nested_too_deeply_are_dropped_and_the_rest_is_kept() {
        let sized = |bytes: &[u8]| [&(bytes.len() as u32).to_be_bytes(), bytes].concat();
        let table = (0..200).fold(sized(&[]), |inner, _| sized(&[b"\x01aF", &inner[..]].concat()));
        let flags = (HEADERS_FLAG | 1 << 7).to_be_bytes();
        let payload = [&[0, 60][..], &[0; 10], &flags, &table, b"\x02id"].concat();
        let frame = [&[CONTENT_HEADER, 0, 1][..], &sized(&payload), &[FRAME_END]].concat();
        assert!(parse_frame(&frame[..]).is_err());

        let mended = Frames.decode(&mut BytesMut::from(&frame[..])).unwrap().unwrap();
        let (_, AMQPFrame::Header(1, header)) = parse_frame(&mended[..]).unwrap() else { panic!() };
        assert_eq!(header.properties.message_id().as_ref().unwrap().as_str(), "id");
    }
}
