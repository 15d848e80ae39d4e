"""A private certificate authority, and the broker's certificate from it."""

from datetime import UTC, datetime, timedelta
from ipaddress import ip_address
from typing import NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

# Stations hold the authority's certificate, so it must outlive them. The broker's is easy to renew.
_AUTHORITY_LIFE = timedelta(days=30 * 365)
_BROKER_LIFE = timedelta(days=5 * 365)
RENEW_WITHIN = timedelta(days=365)


class Pair(NamedTuple):
    """Both in PEM."""

    certificate: bytes
    key: bytes


def new_authority() -> Pair:
    key = _new_key()
    # A name of its own, so that a station can hold an old and a new authority side by side.
    name = _name(f"Kerbwatch authority {x509.random_serial_number() % 16**8:08x}")
    usage = x509.KeyUsage(
        key_cert_sign=True,
        crl_sign=True,
        digital_signature=False,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
    builder = (
        _builder(name, key, _AUTHORITY_LIFE)
        .issuer_name(name)
        .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
        .add_extension(usage, critical=True)
    )
    return _pair(builder.sign(key, hashes.SHA256()), key)


def new_broker_pair(authority: Pair, host: str) -> Pair:
    issuer = x509.load_pem_x509_certificate(authority.certificate)
    issuer_key = serialization.load_pem_private_key(authority.key, None)
    if not isinstance(issuer_key, ec.EllipticCurvePrivateKey):
        raise ValueError("the authority's key is not an elliptic-curve key")
    key = _new_key()
    issued_by = x509.AuthorityKeyIdentifier.from_issuer_public_key(issuer_key.public_key())
    builder = (
        _builder(_name(host[:64]), key, _BROKER_LIFE)
        .issuer_name(issuer.subject)
        .add_extension(x509.SubjectAlternativeName(_host_names(host)), critical=False)
        .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), critical=False)
        .add_extension(issued_by, critical=False)
    )
    return _pair(builder.sign(issuer_key, hashes.SHA256()), key)


def time_left(certificate: bytes) -> timedelta:
    return x509.load_pem_x509_certificate(certificate).not_valid_after_utc - datetime.now(UTC)


def still_serves(certificate: bytes, authority_certificate: bytes, host: str) -> bool:
    loaded = x509.load_pem_x509_certificate(certificate)
    names = loaded.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    return (
        loaded.issuer == x509.load_pem_x509_certificate(authority_certificate).subject
        and host in names.get_values_for_type(x509.DNSName)
        and time_left(certificate) > RENEW_WITHIN
    )


def _host_names(host: str) -> list[x509.GeneralName]:
    """An address goes in as a name too, since Mbed TLS before 3.5 matches only names."""
    try:
        return [x509.DNSName(host), x509.IPAddress(ip_address(host))]
    except ValueError:
        return [x509.DNSName(host)]


def _new_key() -> ec.EllipticCurvePrivateKey:
    return ec.generate_private_key(ec.SECP256R1())


def _name(common_name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common_name)])


def _builder(
    subject: x509.Name, key: ec.EllipticCurvePrivateKey, life: timedelta
) -> x509.CertificateBuilder:
    now = datetime.now(UTC)
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - timedelta(days=30))  # a station's clock may be behind
        .not_valid_after(now + life)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
    )


def _pair(certificate: x509.Certificate, key: ec.EllipticCurvePrivateKey) -> Pair:
    pem = serialization.Encoding.PEM
    return Pair(
        certificate.public_bytes(pem),
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()),
    )
