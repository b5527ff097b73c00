"""A site's key and its self-signed certificate. A folder holds site_K.key, and every site's site_K.crt."""

import re
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from dptorch._utils.files import atomically
from dptorch.errors import InputError

VALID_DAYS = 730


def key_file(folder: Path, site: int) -> Path:
    return folder / f"site_{site}.key"


def certificate_file(folder: Path, site: int) -> Path:
    return folder / f"site_{site}.crt"


def sites_with_keys(folder: Path) -> list[int]:
    names = (re.fullmatch(r"site_(\d+)\.key", file.name) for file in folder.glob("site_*.key"))
    return sorted(int(name[1]) for name in names if name)


def make_certificate(folder: Path, site: int, until: datetime | None = None) -> x509.Certificate:
    for file in (key_file(folder, site), certificate_file(folder, site)):
        if file.exists():
            raise InputError(f"{file} exists already. To renew it, remove the site's key and certificate first.")
    key, until = Ed25519PrivateKey.generate(), until or datetime.now(UTC) + timedelta(days=VALID_DAYS)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, f"dptorch site {site}")])
    since = until - timedelta(days=VALID_DAYS + 1)  # a day early, for clocks that differ
    draft = x509.CertificateBuilder(name, name, key.public_key(), x509.random_serial_number(), since, until)
    certificate = draft.add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True).sign(key, None)
    folder.mkdir(parents=True, exist_ok=True)
    with atomically(key_file(folder, site), 0o600) as secret:
        form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        secret.write(key.private_bytes(*form))
    with atomically(certificate_file(folder, site)) as public:
        public.write(certificate.public_bytes(serialization.Encoding.PEM))
    return certificate


def fingerprint(certificate: x509.Certificate) -> str:
    return certificate.fingerprint(hashes.SHA256()).hex(":").upper()


def read_certificate(folder: Path, site: int) -> bytes:
    """In DER form."""
    file = certificate_file(folder, site)
    try:
        certificate = x509.load_pem_x509_certificate(file.read_bytes())
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or "it is no PEM certificate"
        raise InputError(
            f"Cannot read the certificate of rank {site}, {file}: {cause}. Get it from that site."
        ) from error
    since, until = certificate.not_valid_before_utc, certificate.not_valid_after_utc
    if not since <= datetime.now(UTC) <= until:
        raise InputError(
            f"The certificate of rank {site}, {file}, has expired or is not yet valid: it holds from {since:%Y-%m-%d} "
            f"to {until:%Y-%m-%d}. Check the clock, or have that site make another."
        )
    return certificate.public_bytes(serialization.Encoding.DER)
