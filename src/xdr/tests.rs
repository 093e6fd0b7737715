use super::*;

#[test]
fn opaque_data_is_padded_to_a_word() {
    let mut out = Encoder::default();
    out.opaque(b"hello");
    assert_eq!(out.as_bytes(), b"\0\0\0\x05hello\0\0\0");
    let mut input = Decoder::new(out.as_bytes());
    assert_eq!(input.opaque(5), Ok(&b"hello"[..]));
    assert!(input.rest().is_empty());
}

#[test]
fn lengths_beyond_the_input_or_the_bound_are_malformed() {
    assert_eq!(Decoder::new(b"\xff\xff\xff\xffabcd").opaque(usize::MAX), Err(Malformed));
    assert_eq!(Decoder::new(b"\0\0\0\x04abcd").opaque(3), Err(Malformed));
    assert_eq!(Decoder::new(b"\0\0\0\x03abc").opaque(3), Err(Malformed));
    assert!(Decoder::new(b"\x40\0\0\x01abcd").words().is_err());
}

#[test]
fn a_boolean_is_zero_or_one() {
    assert_eq!(Decoder::new(&[0, 0, 0, 1]).get(), Ok(true));
    assert_eq!(Decoder::new(&[0, 0, 0, 2]).get::<bool>(), Err(Malformed));
}

#[test]
fn payloads_are_spliced_in_by_reference() {
    let payload = b"abcde";
    let mut first = Message::<&[u8]>::default();
    first.head.put(&1u32);
    let mut second = Message::<&[u8]>::default();
    second.put_payload(payload);
    second.put_payload(b"");
    second.head.put(&2u32);
    first.append(&mut second);

    assert_eq!(first.to_vec(), b"\0\0\0\x01\0\0\0\x05abcde\0\0\0\0\0\0\0\0\0\0\x02");
    assert_eq!((first.len(), second.len()), (24, 0));
    assert!(first.segments().any(|segment| std::ptr::eq(segment, payload)));
}

#[test]
fn truncating_drops_only_later_payloads() {
    let mut message = Message::<&[u8]>::default();
    message.put_payload(b"keep");
    let mark = message.head.len();
    message.put_payload(b"drop");
    message.truncate(mark);
    assert_eq!(message.to_vec(), b"\0\0\0\x04keep");
    assert_eq!(message.len(), 8);
}
