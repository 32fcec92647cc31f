//! Checks an RSA-PSS signature with a salt of any length, as section 9.1.2 of RFC 8017 describes.
//!
//! The TLS library takes only a salt as long as the hash, but OpenSSL's requests have the longest
//! that fits. All the data that passes through here is public.

use aws_lc_rs::digest::{self, Algorithm, Context};
use x509_parser::num_bigint::BigUint;
use x509_parser::oid_registry::{
    OID_NIST_HASH_SHA256, OID_NIST_HASH_SHA384, OID_NIST_HASH_SHA512, Oid,
};
use x509_parser::prelude::X509Error;
use x509_parser::public_key::RSAPublicKey;
use x509_parser::signature_algorithm::RsaSsaPssParams;

const TRAILER: u8 = 0xbc;

pub(super) fn verify(
    key: &RSAPublicKey,
    parameters: &RsaSsaPssParams,
    message: &[u8],
    signature: &[u8],
) -> Result<(), X509Error> {
    let hash = hash_named(parameters.hash_algorithm_oid())?;
    let mask_hash = hash_named(&parameters.mask_gen_algorithm()?.hash)?;
    let wrong = X509Error::SignatureVerificationError;
    let (encoded, first_bits) = recover(key, signature).ok_or(wrong.clone())?;
    let [body @ .., TRAILER] = &encoded[..] else { return Err(wrong) };
    let masked_bytes = body.len().checked_sub(hash.output_len()).ok_or(wrong.clone())?;
    let (masked, seed) = body.split_at(masked_bytes);

    let mask = (0_u32..).flat_map(|counter| hashed(mask_hash, &[seed, &counter.to_be_bytes()]));
    let mut block: Vec<u8> = masked.iter().zip(mask).map(|(byte, mask)| byte ^ mask).collect();
    if let Some(first) = block.first_mut() {
        *first &= first_bits;
    }
    let zeros = block.iter().take_while(|byte| **byte == 0).count();
    let [1, salt @ ..] = &block[zeros..] else { return Err(wrong) };
    let expected = hashed(hash, &[&[0; 8], &hashed(hash, &[message]), salt]);
    if expected == seed && salt.len() == parameters.salt_length() as usize {
        Ok(())
    } else {
        Err(wrong)
    }
}

/// Recovers the encoded message, which is one bit shorter than the modulus. Also gives a mask of
/// the bits that count in its first byte.
fn recover(key: &RSAPublicKey, signature: &[u8]) -> Option<(Vec<u8>, u8)> {
    let modulus = BigUint::from_bytes_be(key.modulus);
    let exponent = BigUint::from(key.try_exponent().ok().filter(|exponent| *exponent >= 3)?);
    let signature = Some(BigUint::from_bytes_be(signature)).filter(|value| *value < modulus)?;
    let bits = modulus.bits() - 1;
    let value = Some(signature.modpow(&exponent, &modulus)).filter(|value| value.bits() <= bits)?;
    let mut encoded = value.to_bytes_le();
    encoded.resize(bits.div_ceil(8) as usize, 0);
    encoded.reverse();
    Some((encoded, u8::MAX >> (bits.next_multiple_of(8) - bits)))
}

fn hash_named(name: &Oid) -> Result<&'static Algorithm, X509Error> {
    let known = [
        (OID_NIST_HASH_SHA256, &digest::SHA256),
        (OID_NIST_HASH_SHA384, &digest::SHA384),
        (OID_NIST_HASH_SHA512, &digest::SHA512),
    ];
    let found = known.into_iter().find(|(known, _)| known == name);
    found.map(|(_, hash)| hash).ok_or(X509Error::SignatureUnsupportedAlgorithm)
}

fn hashed(hash: &'static Algorithm, parts: &[&[u8]]) -> Vec<u8> {
    let mut context = Context::new(hash);
    parts.iter().for_each(|part| context.update(part));
    context.finish().as_ref().into()
}
