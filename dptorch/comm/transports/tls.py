"""The standard library's TLS 1.3 between two ranks, over any transfer of bytes."""

import ssl
from pathlib import Path

import torch
from torch import Tensor

from dptorch.comm.transports.certificates import certificate_file, key_file, read_certificate
from dptorch.errors import InputError

FLIGHTS = 4  # TLS's own three, and one in which the server could refuse the client
_RECORD, _OVERHEAD = 16384, 22  # bytes


class Session:
    """It trusts one certificate alone, which binds ``peer`` to that rank's key. The lower rank is the server."""

    def __init__(self, folder: Path, rank: int, peer: int, pinned: bytes) -> None:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if rank < peer else ssl.PROTOCOL_TLS_CLIENT)
        context.minimum_version = ssl.TLSVersion.TLSv1_3
        context.check_hostname, context.verify_mode = False, ssl.CERT_REQUIRED
        context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
        context.load_verify_locations(cadata=pinned)
        if rank < peer:
            context.num_tickets = 0
        try:
            context.load_cert_chain(certificate_file(folder, rank), key_file(folder, rank), password=b"")
        except OSError as error:
            raise InputError(
                f"{key_file(folder, rank)} is missing, or is not the key of rank {rank}'s certificate. Check site and "
                f"tls, or make both with dptorch certificate site={rank}."
            ) from error
        self._in, self._out, self._pinned = ssl.MemoryBIO(), ssl.MemoryBIO(), pinned
        self._tls = context.wrap_bio(self._in, self._out, server_side=rank < peer)
        self.is_open, self.distrusts_peer = False, False

    def shake(self, heard: bytes) -> bytes:
        """One flight of the handshake."""
        self._in.write(heard)
        if not (self.is_open or self.distrusts_peer):
            try:
                self._tls.do_handshake()
                self.is_open = self._tls.getpeercert(binary_form=True) == self._pinned
                self.distrusts_peer = not self.is_open
            except ssl.SSLError as error:
                self.distrusts_peer = isinstance(error, ssl.SSLCertVerificationError)
        return self._out.read()

    def seal(self, values: Tensor) -> bytearray:
        plain = _bytes_of((values.detach() if values.requires_grad else values).contiguous())
        for start in range(0, len(plain), _RECORD):
            self._tls.write(plain[start : start + _RECORD])
        assert self._out.pending == sealed_size(values), "the receiver counts on this size"
        return bytearray(self._out.read())

    def open(self, sealed: bytearray, into: Tensor) -> bool:
        """False if these are not the next bytes that the peer sealed."""
        plain, done = _bytes_of(into), 0
        self._in.write(sealed)
        try:
            while done < len(plain) and (count := self._tls.read(len(plain) - done, plain[done:])):  # type: ignore
                done += count  # type: ignore[operator]
        except ssl.SSLError:
            return False
        return done == len(plain) and not self._in.pending and not self._tls.pending()


def sealed_size(values: Tensor) -> int:
    return values.nbytes + _OVERHEAD * -(-values.nbytes // _RECORD)


def _bytes_of(values: Tensor) -> memoryview:
    array = (values.view(torch.int16) if values.dtype is torch.bfloat16 else values).numpy()
    return array.data.cast("B") if array.size else memoryview(bytearray())


def sessions_for(folder: Path, rank: int, ranks: int) -> dict[int, Session]:
    certificates = [read_certificate(folder, site) for site in range(ranks)]
    for site, certificate in enumerate(certificates):
        if (first := certificates.index(certificate)) != site:
            raise InputError(f"In {folder}, rank {first} and rank {site} have one certificate. Each needs its own.")
    return {peer: Session(folder, rank, peer, certificates[peer]) for peer in range(ranks) if peer != rank}
