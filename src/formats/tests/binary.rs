use super::*;

#[test]
fn random_packed_bits_are_never_taken_for_anything_else() {
    let starts: [&[u8]; 8] =
        [b"", b"\xff\xfe", b"\xfe\xff", b"\xef\xbb\xbf", b"0\x001\0", b"1#", b"\x03\0\0\0", b"PK"];
    for seed in 0..4000 {
        let mut file = starts[seed % 8].to_vec();
        file.extend(packed(&random_bits(8 * (8 + seed / 8), seed as u64), |i| i));
        let input = load(&file, "key.bin", None).unwrap();
        assert_eq!((input.format, input.warnings().len()), (Format::Packed, 0));
        assert_eq!(*input.raw.to_packed(), file);
    }
}

#[test]
fn a_bin_file_that_is_not_packed_is_not_read_as_packed() {
    let bits = random_bits(256, 1);
    let refusal = |file: &[u8]| load(file, "key.bin", None).unwrap_err();
    assert_holds(&load(b"01\n", "key.bin", None).unwrap(), Format::Text, &[false, true]);
    assert_says(refusal((digits(&bits, "") + "\0").as_bytes()), &["bit 257 is not"]);

    let integers: Vec<_> = bits.iter().flat_map(|&bit| i64::from(bit).to_le_bytes()).collect();
    assert_says(refusal(&integers), &["raw 8-byte number"]);
    let floats: Vec<_> = bits.iter().flat_map(|&bit| f32::from(bit).to_le_bytes()).collect();
    assert_says(refusal(&floats), &["raw 4-byte number"]);

    let mut bytes = write(Format::Bytes, &random_bits(70_000, 2)).0;
    bytes[69_000] = 2;
    assert_says(refusal(&bytes), &["byte 69001 is not"]);
}

#[test]
fn unknown_files_need_a_format_and_a_doubtful_one_is_reported() {
    let bits = random_bits(4096, 3);
    let refusal = load(&write(Format::Packed, &bits).0, "key.dat", None).unwrap_err();
    assert_says(refusal, &["key.dat: cannot tell", "--format", "packed-lsb"]);
    assert_says(load(b"PK\x03\x04\0", "key.npz", None).unwrap_err(), &["zip archive"]);
    for format in [Format::Text, Format::Bytes, Format::Npy, Format::Qcrypto, Format::Ait] {
        let refusal = load(&write(format, &bits).0, "key", Some(Format::Packed)).unwrap_err();
        assert_says(refusal, &[&format!("looks like {format}")]);
    }
    let short = load(b"0110", "key", Some(Format::Packed)).unwrap();
    assert_says(&short.warnings()[0], &["looks like text"]);
}

#[test]
fn bytes_that_cannot_be_random_are_not_packed_whatever_is_said() {
    let bits = random_bits(400, 6);
    let each = |zero: &[u8], one: &[u8]| -> Vec<u8> {
        bits.iter().flat_map(|&bit| if bit { one } else { zero }).copied().collect()
    };
    let key = packed(&random_bits(4000, 7), |i| i);
    let after = |start: &[u8]| [start, &key].concat();
    let cases = [
        (each(&[0], &[255]), "only 2 different"),
        (each(&[1], &[255])[..16].to_vec(), "only 2 different"),
        (key.iter().map(|byte| byte % 6).collect(), "only 6 different"),
        (each(&(-1i32).to_be_bytes(), &1i32.to_be_bytes()), "only 3 different"),
        (each(&0f64.to_be_bytes(), &3.3f64.to_be_bytes()), "different values"),
        ([&key[..100], &each(&[0], &[128])].concat(), "only 2 different"),
        (after(b"\x1f\x8b\x08\x08\x01\x02\x03\x04\x00\x03"), "gzip"),
        (after(b"\x78\x9c\x01\xf4\x01\x0b\xfe"), "zlib"),
        (after(b"BZh91AY&SY"), "bzip2"),
        (after(b"PK\x03\x04"), "zip archive"),
        (after(b"\x28\xb5\x2f\xfd"), "zstd"),
        (after(b"\x80\x04\x95\xfb\x01\0\0\0\0\0\0"), "pickle"),
        (after(&500u32.to_be_bytes()), "own length in 4 bytes"),
        (after(&3999u64.to_le_bytes()), "own length in 8 bytes"),
    ];
    for (file, cause) in cases {
        for format in [None, Some(Format::Packed), Some(Format::PackedLsb)] {
            assert_says(load(&file, "key.bin", format).expect_err(cause), &[cause]);
        }
        let spelled = ::hex::encode(&file);
        assert_says(load(spelled.as_bytes(), "key.hex", None).expect_err(cause), &[cause]);
    }
}

/// The output of `numpy.save(file, numpy.array([1, 0, 1], dtype=">f2"))`.
#[test]
fn a_file_from_numpy_reads_back() {
    let header = "{'descr': '>f2', 'fortran_order': False, 'shape': (3,), }";
    let header = format!("{header:117}\n");
    let file = [b"\x93NUMPY\x01\x00v\x00", header.as_bytes(), b"<\0\0\0<\0"].concat();
    assert_holds(&load(&file, "key.npy", None).unwrap(), Format::Npy, &[true, false, true]);
}

#[test]
fn npy_reads_every_type_in_both_byte_orders() {
    let bits = random_bits(20_001, 4);
    let ones: [(&str, &[u8]); 6] = [
        ("u1", &[1]),
        ("i2", &1i16.to_le_bytes()),
        ("u4", &1u32.to_le_bytes()),
        ("i8", &1i64.to_le_bytes()),
        ("f4", &1f32.to_le_bytes()),
        ("f8", &1f64.to_le_bytes()),
    ];
    for (name, one) in ones {
        let orders = [('<', one.to_vec()), ('>', one.iter().rev().copied().collect())];
        for ((order, one), shape) in orders.into_iter().zip(["(20001,)", "(20001, 1)"]) {
            let element = |&bit| one.iter().map(move |byte| byte * u8::from(bit));
            let data: Vec<_> = bits.iter().flat_map(element).collect();
            let file = npy_file(&format!("{order}{name}"), shape, &data);
            assert_holds(&load(&file, "key", None).unwrap(), Format::Npy, &bits);
        }
    }
}

#[test]
fn bad_headers_and_values_are_named() {
    let bits = random_bits(40, 5);
    let epoch = epoch_file(1, &bits);
    let altered = |at: usize, byte| [&epoch[..at], &[byte], &epoch[at + 1..]].concat();
    let record = ait_record(1, 2, 0, &bits);
    let cases = [
        (npy_file("|u1", "(2, 2)", &[0; 4]), "shape [2, 2]"),
        (npy_file("|u1", "(3,)", &[0, 1, 2]), "index 2 is not"),
        (npy_file("<f4", "(1,)", &0.5f32.to_le_bytes()), "index 0 is not"),
        (npy_file("<i2", "(1,)", &[0, 0x80]), "index 0 is not"),
        (npy_file("<U1", "(1,)", b"1\0\0\0"), "type is not"),
        (npy_file("|u1", "(3,)", &[0, 1]), "ends in the middle"),
        (npy_file("|u1", "(1,)", &[0, 1]), "goes on after the 1 bits"),
        (npy_file("<i8", "(18446744073709551615,)", &[]), "more than the 1073741824 bits"),
        (epoch[..20].to_vec(), "ends in the middle"),
        ([&epoch[..], &epoch].concat(), "goes on after the 40 bits"),
        (altered(11, 0xff), "more than the"),
        (altered(12, 2), "one bit for each entry"),
        (altered(20, 1), "not padded"),
        (ait_record(1, 3, 0, &bits), "record 1 has state 3"),
        ([record.clone(), ait_record(2, 2, 9, &bits)].concat(), "record 2 has disclosed bits"),
        ([&record[..], &record[..record.len() - 1]].concat(), "ends in the middle"),
        ([&record[..], &[0xff; 40]].concat(), "record 2 is not"),
    ];
    for (file, cause) in cases {
        assert_says(load(&file, "key.bin", None).expect_err(cause), &[cause]);
    }
}

#[test]
fn a_stream_may_reach_the_limit_but_not_pass_it() {
    let limit = qdistill_core::bits::MAX_BLOCK_BITS;
    let read = |bytes| {
        let stream = std::io::repeat(0xa5).take(bytes);
        parse(stream, Path::new("pipe"), None, &named(Some(Format::PackedLsb)))
            .map(|draft| draft.raw.len())
    };
    assert_eq!(read(limit as u64 / 8).unwrap(), limit);
    assert!(matches!(read(u64::MAX).unwrap_err().cause, Cause::TooLarge));
}
