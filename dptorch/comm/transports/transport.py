"""The interface of a transport, with all that does not depend on how the bytes travel."""

import json
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from dptorch.comm.host import Json
from dptorch.comm.transports.tls import FLIGHTS, Session, sealed_size, sessions_for
from dptorch.comm.transports.waiting import describe_round
from dptorch.errors import InputError, PeerLost, PeerRefused, listed

SET_UP_PATIENCE = 10  # loading data may take this many time-outs
_LONGEST_TEXT = 2**31 - 1  # bytes; a length beyond it means damage, and no memory is spent on it

ByPeer = Mapping[int, Tensor]
"""One tensor for each of some other ranks."""


class Transport(ABC):
    """This rank's connection to the other ranks of a launch.

    A subclass provides:

        __init__    connect, call this constructor, and then call ``start_tls``
        transfer    move CPU tensors between ranks, as they are

    A network and a launch use:

        send_and_receive    exchange tensors with some ranks, encrypted if there is TLS
        all_gather          get a JSON value from every rank
        refuse              stop the other ranks' start, with a reason
        use_device          learn where the network's tensors live

    Every call blocks. Both ends make their calls in the same order and know each tensor's shape and dtype, so messages
    carry no header. ``round_`` is 0 during set-up. It serves the time-outs and the error messages, and is not sent.

    Attributes:
        rank: This process's number, from 0.
        ranks: The number of processes.
        timeout: The seconds that a rank waits for another in a round.
        sessions: The TLS session with each other rank. It is empty if the links are not encrypted.
    """

    def __init__(self, rank: int, ranks: int, timeout: float) -> None:
        self.rank = rank
        self.ranks = ranks
        self.timeout = timeout
        self.sessions: dict[int, Session] = {}

    @abstractmethod
    def transfer(self, outgoing: ByPeer, incoming: ByPeer, round_: int) -> None:
        """Send each rank its ``outgoing`` tensor, and fill each ``incoming`` tensor in place. All are on the CPU.

        The messages from one rank to another must arrive once each, and in order. Two ranks may send to each other in
        the same call, so a send must not wait for its receiver before the receives have begun. Raise ``PeerLost``,
        naming the rank, if one is gone or stays silent for ``patience(round_)`` seconds.
        """

    def use_device(self, device: torch.device) -> None:  # noqa: B027
        """Prepare for tensors on ``device``. Every rank calls this. By default they just go through the CPU."""

    def patience(self, round_: int) -> float:
        """Return the seconds to wait for another rank, which are more during set-up."""
        return self.timeout if round_ else self.timeout * SET_UP_PATIENCE

    # Tensors

    def send_and_receive(self, outgoing: ByPeer, incoming: ByPeer, round_: int = 0) -> None:
        """Do as ``transfer``, in one batch, under TLS if there is any. The tensors may be on any one device."""
        any_tensor = next(iter(incoming.values() or outgoing.values()), None)
        if any_tensor is None:
            return
        if not any_tensor.is_cpu:
            self._transfer_from_device(outgoing, incoming, round_)
        elif self.sessions:
            self._transfer_encrypted(outgoing, incoming, round_)
        else:
            self.transfer(outgoing, incoming, round_)

    def _transfer_from_device(self, outgoing: ByPeer, incoming: ByPeer, round_: int) -> None:
        """Move an accelerator's tensors by way of the CPU's memory."""
        arrived = {peer: torch.empty(like.shape, dtype=like.dtype) for peer, like in incoming.items()}
        self.send_and_receive({peer: values.cpu() for peer, values in outgoing.items()}, arrived, round_)
        for peer, values in arrived.items():
            incoming[peer].copy_(values)

    def _transfer_encrypted(self, outgoing: ByPeer, incoming: ByPeer, round_: int) -> None:
        arrived = {peer: bytearray(sealed_size(like)) for peer, like in incoming.items()}
        sent = {peer: self.sessions[peer].seal(values) for peer, values in outgoing.items()}
        self.transfer(_as_tensors(sent), _as_tensors(arrived), round_)
        for peer, sealed in arrived.items():
            if not self.sessions[peer].open(sealed, incoming[peer]):
                raise PeerLost(
                    f"A message from rank {peer} {describe_round(round_)} was changed or replayed on its way, and was "
                    "not used. Check the network, then launch again with resume=true."
                )

    # Bytes and JSON

    def all_gather(self, value: Json, round_: int = 0) -> list[Json]:
        """Return every rank's ``value``, or raise ``PeerRefused`` if some rank has called ``refuse`` instead."""
        answers = self._all_gather_json({"value": value}, round_)
        for rank, answer in enumerate(answers):
            if "refusal" in answer:
                raise PeerRefused(f"Rank {rank} refused to start: {answer['refusal']}")
        return [answer["value"] for answer in answers]

    def refuse(self, reason: str) -> None:
        """Make the other ranks' next ``all_gather`` raise ``PeerRefused``, with this reason."""
        with suppress(PeerLost):
            self._all_gather_json({"refusal": reason}, 0)

    def _all_gather_json(self, answer: dict[str, Any], round_: int) -> list[dict[str, Any]]:
        """Return every rank's ``answer``, by way of rank 0. JSON crosses the wire, and never a pickle."""
        text = json.dumps(answer).encode()
        if self.rank != 0:
            self._exchange_bytes({0: text}, [], round_)
            reply = self._exchange_bytes({}, [0], round_)[0]
            return _parse_json(reply, 0, round_)
        others = list(range(1, self.ranks))
        texts = {0: text} | self._exchange_bytes({}, others, round_)
        answers = [_parse_json(text, peer, round_) for peer, text in texts.items()]
        self._exchange_bytes(dict.fromkeys(others, json.dumps(answers).encode()), [], round_)
        return answers

    def _exchange_bytes(self, outgoing: Mapping[int, bytes], senders: list[int], round_: int = 0) -> dict[int, bytes]:
        """Send bytes of any length, and return those that come from the ``senders``. The lengths go first."""
        outgoing_lengths = {peer: torch.tensor([len(text)]) for peer, text in outgoing.items()}
        incoming_lengths = {peer: torch.zeros(1, dtype=torch.int64) for peer in senders}
        self.send_and_receive(outgoing_lengths, incoming_lengths, round_)
        for peer, length in incoming_lengths.items():
            if not 0 <= int(length) <= _LONGEST_TEXT:
                raise _damaged_message(peer, round_)
        sent = {peer: bytearray(text) for peer, text in outgoing.items()}
        arrived = {peer: bytearray(int(length)) for peer, length in incoming_lengths.items()}
        self.send_and_receive(_as_tensors(sent), _as_tensors(arrived), round_)
        return {peer: bytes(text) for peer, text in arrived.items()}

    # TLS

    def start_tls(self, folder: Path | None) -> None:
        """Open a TLS session with each other rank, if there is a ``folder`` of certificates.

        Every rank calls this, and all raise an error unless all or none have valid ones. They compare that in the
        clear, so whoever changes those messages can end the run, but cannot take its encryption away.
        """
        sessions: dict[int, Session] = {}
        own_error = None
        own_state = "plain"
        if folder is not None:
            try:
                sessions = sessions_for(folder, self.rank, self.ranks)
                own_state = "tls"
            except InputError as error:
                own_error = error
                own_state = "fault"
        states = self.all_gather(own_state)
        if own_error is not None:
            raise PeerRefused(str(own_error)) from own_error
        if "fault" in states:
            raise PeerRefused(f"Rank {states.index('fault')} lacks a valid key or certificate; see its own output.")
        if "plain" in states and "tls" in states:
            raise PeerRefused(
                f"Rank {states.index('tls')} has tls, and rank {states.index('plain')} has not. Give it to every site."
            )
        if sessions:
            self._shake_hands(sessions)
            self._require_open(sessions)
            self.sessions = sessions

    def _shake_hands(self, sessions: dict[int, Session]) -> None:
        """Run the handshakes with all the other ranks side by side, one flight at a time."""
        received = dict.fromkeys(sessions, b"")
        for _ in range(FLIGHTS):
            flights = {peer: session.shake(received[peer]) for peer, session in sessions.items()}
            received = self._exchange_bytes(flights, list(sessions))

    def _require_open(self, sessions: dict[int, Session]) -> None:
        """Raise an error on every rank, naming the pair, unless all the handshakes of all the ranks have succeeded."""
        own_failed = [peer for peer, session in sessions.items() if not session.is_open]
        own_distrusted = [peer for peer in own_failed if sessions[peer].distrusts_peer]
        reports = self.all_gather([own_failed, own_distrusted])
        for rank, (_, distrusted) in enumerate(reports):
            if distrusted:
                raise PeerRefused(
                    f"The certificate of rank {distrusted[0]} is not the site_{distrusted[0]}.crt that rank {rank} "
                    "holds. Have the two sites compare its fingerprint."
                )
        # The reports came in the clear, so this rank's own failures count whatever they say.
        failures = [(self.rank, own_failed)]
        failures += [(rank, failed) for rank, (failed, _) in enumerate(reports)]
        for rank, failed in failures:
            if failed:
                raise PeerLost(f"The TLS handshake of rank {rank} with rank {listed(failed)} failed. Check their link.")


def _as_tensors(buffers: dict[int, bytearray]) -> ByPeer:
    """Return tensors that share the buffers' memory. Both ends know which buffers are empty, and those are not sent."""
    return {peer: torch.frombuffer(buffer, dtype=torch.uint8) for peer, buffer in buffers.items() if buffer}


def _parse_json(text: bytes, peer: int, round_: int) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        raise _damaged_message(peer, round_) from None


def _damaged_message(peer: int, round_: int) -> PeerLost:
    return PeerLost(f"Rank {peer} sent a damaged message {describe_round(round_)}. Check its version and its link.")
