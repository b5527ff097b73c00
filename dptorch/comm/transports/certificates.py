"""A site's private key and its self-signed certificate, for TLS.

Site K's folder holds its own ``site_K.key``, and the ``site_J.crt`` of every site J. There is no certificate authority.
"""

import re
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from dptorch._utils.files import atomically
from dptorch.errors import InputError

VALID_DAYS = 730
_CLOCK_SKEW = timedelta(days=1)  # a certificate holds from this much earlier, for sites whose clocks differ
_OWNER_ONLY = 0o600


def key_file(folder: Path, site: int) -> Path:
    return folder / f"site_{site}.key"


def certificate_file(folder: Path, site: int) -> Path:
    return folder / f"site_{site}.crt"


def sites_with_keys(folder: Path) -> list[int]:
    """Return the sites whose private keys are in ``folder``, in order."""
    matches = (re.fullmatch(r"site_(\d+)\.key", file.name) for file in folder.glob("site_*.key"))
    return sorted(int(match[1]) for match in matches if match)


def make_certificate(folder: Path, site: int, until: datetime | None = None) -> x509.Certificate:
    """Write a new Ed25519 key and its certificate, which expires at ``until``, and return the certificate.

    An existing key or certificate is never replaced.
    """
    for file in (key_file(folder, site), certificate_file(folder, site)):
        if file.exists():
            raise InputError(f"{file} exists already. To renew it, remove the site's key and certificate first.")
    key = Ed25519PrivateKey.generate()
    certificate = _self_signed(key, site, until or datetime.now(UTC) + timedelta(days=VALID_DAYS))
    key_text = key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    folder.mkdir(parents=True, exist_ok=True)
    with atomically(key_file(folder, site), _OWNER_ONLY) as secret:
        secret.write(key_text)
    with atomically(certificate_file(folder, site)) as public:
        public.write(certificate.public_bytes(serialization.Encoding.PEM))
    return certificate


def _self_signed(key: Ed25519PrivateKey, site: int, until: datetime) -> x509.Certificate:
    """Return a certificate for ``key`` that cannot vouch for any other."""
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, f"dptorch site {site}")])
    builder = x509.CertificateBuilder(
        issuer_name=name,
        subject_name=name,
        public_key=key.public_key(),
        serial_number=x509.random_serial_number(),
        not_valid_before=until - timedelta(days=VALID_DAYS) - _CLOCK_SKEW,
        not_valid_after=until,
    )
    builder = builder.add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
    return builder.sign(key, algorithm=None)


def fingerprint(certificate: x509.Certificate) -> str:
    """Return the SHA-256 fingerprint that two sites compare, in the form in which openssl prints it."""
    return certificate.fingerprint(hashes.SHA256()).hex(":").upper()


def read_certificate(folder: Path, site: int) -> bytes:
    """Return a site's certificate in DER form, or raise an error if it is unreadable or not valid today."""
    file = certificate_file(folder, site)
    try:
        certificate = x509.load_pem_x509_certificate(file.read_bytes())
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or "it is no PEM certificate"
        raise InputError(
            f"Cannot read the certificate of rank {site}, {file}: {cause}. Get it from that site."
        ) from error
    since = certificate.not_valid_before_utc
    until = certificate.not_valid_after_utc
    if not since <= datetime.now(UTC) <= until:
        raise InputError(
            f"The certificate of rank {site}, {file}, has expired or is not yet valid: it holds from {since:%Y-%m-%d} "
            f"to {until:%Y-%m-%d}. Check the clock, or have that site make another."
        )
    return certificate.public_bytes(serialization.Encoding.DER)
