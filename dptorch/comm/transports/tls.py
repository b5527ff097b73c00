"""The standard library's TLS 1.3 between two ranks. It works in memory, so any transport can carry its bytes."""

import ssl
from pathlib import Path

import torch
from torch import Tensor

from dptorch.comm.transports.certificates import certificate_file, key_file, read_certificate
from dptorch.errors import InputError

FLIGHTS = 4  # of a handshake: TLS's own three, and one in which the server could refuse the client
_RECORD_BYTES = 16384  # the most plaintext in a TLS record
_RECORD_OVERHEAD_BYTES = 22  # its header (5), its content type (1) and its authentication tag (16)


class Session:
    """One end of a mutually authenticated TLS session between two ranks. The lower rank is the server.

    It trusts only the ``pinned`` certificate, which binds ``peer`` to that rank's key.

    Attributes:
        is_open: Whether the handshake has succeeded.
        distrusts_peer: Whether it has failed because the peer showed another certificate.
    """

    def __init__(self, folder: Path, rank: int, peer: int, pinned: bytes) -> None:
        is_server = rank < peer
        context = _context(folder, rank, pinned, is_server)
        self._pinned = pinned
        self._incoming = ssl.MemoryBIO()
        self._outgoing = ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._incoming, self._outgoing, server_side=is_server)
        self.is_open = False
        self.distrusts_peer = False

    def shake(self, received: bytes) -> bytes:
        """Take the peer's last flight of the handshake, and return the next one to send. Either may be empty."""
        self._incoming.write(received)
        if not (self.is_open or self.distrusts_peer):
            try:
                self._tls.do_handshake()
                self.is_open = self._tls.getpeercert(binary_form=True) == self._pinned
                self.distrusts_peer = not self.is_open
            except ssl.SSLError as error:  # also raised while the handshake merely waits for another flight
                self.distrusts_peer = isinstance(error, ssl.SSLCertVerificationError)
        return self._outgoing.read()

    def seal(self, values: Tensor) -> bytearray:
        """Return the bytes of ``values``, encrypted and authenticated."""
        if values.requires_grad:
            values = values.detach()
        plaintext = _bytes_of(values.contiguous())
        for start in range(0, len(plaintext), _RECORD_BYTES):
            self._tls.write(plaintext[start : start + _RECORD_BYTES])
        assert self._outgoing.pending == sealed_size(values), "the receiver counts on this size"
        return bytearray(self._outgoing.read())

    def open(self, sealed: bytearray, into: Tensor) -> bool:
        """Decrypt ``sealed`` into a tensor. Return False unless these are exactly the next bytes that the peer sent."""
        plaintext = _bytes_of(into)
        self._incoming.write(sealed)
        filled = 0
        try:
            while filled < len(plaintext):
                count: int = self._tls.read(len(plaintext) - filled, plaintext[filled:])  # type: ignore
                if count == 0:
                    return False
                filled += count
        except ssl.SSLError:
            return False
        return not self._incoming.pending and not self._tls.pending()


def sessions_for(folder: Path, rank: int, ranks: int) -> dict[int, Session]:
    """Return a session with each other rank, before its handshake, from the key and the certificates in ``folder``."""
    certificates = [read_certificate(folder, site) for site in range(ranks)]
    for site, certificate in enumerate(certificates):
        first_holder = certificates.index(certificate)
        if first_holder != site:
            raise InputError(
                f"In {folder}, rank {first_holder} and rank {site} have one certificate. Each needs its own."
            )
    return {peer: Session(folder, rank, peer, certificates[peer]) for peer in range(ranks) if peer != rank}


def sealed_size(values: Tensor) -> int:
    """Return the length of what ``Session.seal`` makes of a tensor of this size."""
    records = (values.nbytes + _RECORD_BYTES - 1) // _RECORD_BYTES
    return values.nbytes + records * _RECORD_OVERHEAD_BYTES


def _context(folder: Path, rank: int, pinned: bytes, is_server: bool) -> ssl.SSLContext:
    """Return the settings of a session in which ``rank`` shows its certificate, and demands the ``pinned`` one."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if is_server else ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.check_hostname = False  # a rank is known by its certificate, and not by a host name
    context.verify_mode = ssl.CERT_REQUIRED
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN  # the pinned certificate is trusted, though it is no CA's
    context.load_verify_locations(cadata=pinned)
    if is_server:
        context.num_tickets = 0  # sessions are never resumed
    try:
        context.load_cert_chain(certificate_file(folder, rank), key_file(folder, rank), password=b"")
    except OSError as error:
        raise InputError(
            f"{key_file(folder, rank)} is missing, or is not the key of rank {rank}'s certificate. Check site and "
            f"tls, or make both with dptorch certificate site={rank}."
        ) from error
    return context


def _bytes_of(values: Tensor) -> memoryview:
    """Return a writable view of a contiguous tensor's memory."""
    if values.dtype is torch.bfloat16:  # NumPy has no such dtype
        values = values.view(torch.int16)
    array = values.numpy()
    if array.size == 0:  # an empty view cannot be cast
        return memoryview(bytearray())
    return array.data.cast("B")
