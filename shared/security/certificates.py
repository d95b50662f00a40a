"""A party's own small certificate authority, and TLS 1.3 contexts."""

import ipaddress
import ssl
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import (
    Encoding,
    NoEncryption,
    PrivateFormat,
    PublicFormat,
    load_pem_private_key,
)
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from shared.errors import InputError
from shared.security.files import write_private

LOOPBACK = ("localhost", "127.0.0.1")
_AUTHORITY_DAYS = 3650
_LEAF_DAYS = 825


def _name(common: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common[:64])])


def _alternative(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host.encode("idna").decode())


def private_key(path: Path) -> ec.EllipticCurvePrivateKey:
    """The key at `path`, made on first use."""
    if not path.exists():
        made = ec.generate_private_key(ec.SECP256R1())
        write_private(path, made.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()))
    key = load_pem_private_key(path.read_bytes(), None)
    assert isinstance(key, ec.EllipticCurvePrivateKey)
    return key


def certificate_request(key_file: Path) -> str:
    request = x509.CertificateSigningRequestBuilder().subject_name(_name("fairpremium client"))
    return request.sign(private_key(key_file), hashes.SHA256()).public_bytes(Encoding.PEM).decode()


def _builder(subject: x509.Name, request: x509.CertificateSigningRequest, authority: bool) -> x509.CertificateBuilder:
    now = datetime.now(UTC)
    usage = x509.KeyUsage(not authority, False, False, False, False, authority, authority, False, False)
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .public_key(request.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - timedelta(hours=1))
        .not_valid_after(now + timedelta(days=_AUTHORITY_DAYS if authority else _LEAF_DAYS))
        .add_extension(x509.BasicConstraints(authority, 0 if authority else None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(request.public_key()), critical=False)
    )


def _read_request(pem: str) -> x509.CertificateSigningRequest:
    try:
        request = x509.load_pem_x509_csr(pem.encode())
    except ValueError:
        raise InputError("The certificate request is not valid PEM.") from None
    if not request.is_signature_valid:
        raise InputError("The certificate request's signature does not match.")
    return request


class Authority:
    def __init__(self, directory: Path) -> None:
        self.certificate_file = directory / "ca.pem"
        self._key_file = directory / "ca.key"

    def create(self, party: str) -> None:
        if not self.certificate_file.exists():
            name = _name(f"fairpremium {party} authority")
            builder = _builder(name, _read_request(certificate_request(self._key_file)), authority=True)
            certificate = builder.issuer_name(name).sign(private_key(self._key_file), hashes.SHA256())
            write_private(self.certificate_file, certificate.public_bytes(Encoding.PEM))

    def issue(self, request: str, name: str, hosts: Sequence[str] = (), *, also_client: bool = False) -> str:
        """A server certificate for `hosts`, or without them a client certificate."""
        issuer = x509.load_pem_x509_certificate(self.certificate_file.read_bytes())
        key = private_key(self._key_file)
        purposes = [ExtendedKeyUsageOID.SERVER_AUTH] if hosts else []
        purposes += [ExtendedKeyUsageOID.CLIENT_AUTH] if also_client or not hosts else []
        alternatives = [_alternative(host) for host in hosts or ["client.invalid"]]
        certificate = (
            _builder(_name(name), _read_request(request), authority=False)
            .issuer_name(issuer.subject)
            .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(key.public_key()), critical=False)
            .add_extension(x509.SubjectAlternativeName(alternatives), critical=False)
            .add_extension(x509.ExtendedKeyUsage(purposes), critical=False)
            .sign(key, hashes.SHA256())
        )
        return certificate.public_bytes(Encoding.PEM).decode()


def public_keys(file: Path) -> set[bytes]:
    """Of every certificate in a PEM file."""
    try:
        certificates = x509.load_pem_x509_certificates(file.read_bytes())
    except ValueError:
        raise InputError(f"{file} holds no PEM certificate.") from None
    return {each.public_key().public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo) for each in certificates}


def requested_key(request: str) -> bytes:
    return _read_request(request).public_key().public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)


def server_context(certificate: Path, key: Path, client_authority: Path | None) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.load_cert_chain(certificate, key)
    if client_authority:
        context.verify_mode = ssl.CERT_REQUIRED
        context.load_verify_locations(client_authority)
    return context


def client_context(authority: Path, certificate: Path | None = None, key: Path | None = None) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.verify_flags |= ssl.VERIFY_X509_STRICT | ssl.VERIFY_X509_PARTIAL_CHAIN
    context.load_verify_locations(cadata=authority.read_text())
    if certificate:
        context.load_cert_chain(certificate, key)
    return context
