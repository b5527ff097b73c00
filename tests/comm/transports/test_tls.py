"""Certificates, and TLS between each pair of ranks."""

import shutil
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
import torch
from helpers import finish, solution, start_ranks

from dptorch.comm.transports.certificates import make_certificate
from dptorch.comm.transports.tls import FLIGHTS, sealed_size, sessions_for
from dptorch.errors import InputError

MEDDLE = str(Path(__file__).parents[2] / "scripts" / "meddle.py")
LINE = "reference=false algorithm=extra agents=2 problem=logistic rounds=60 log_every=1 seed=1"


@pytest.fixture
def sites(run, work):
    """Make three sites' folders, each with all the certificates and with its own key alone."""
    for site in range(3):
        run(f"site={site} out=tls{site}", command="certificate")
    for site in range(3):
        for other in {0, 1, 2} - {site}:
            shutil.copy(f"tls{site}/site_{site}.crt", f"tls{other}")
    return [work / f"tls{site}" for site in range(3)]


def connected(sites):
    """Return the sessions of sites 0 and 1 with each other, after their handshake."""
    first = sessions_for(sites[0], 0, 2)[1]
    second = sessions_for(sites[1], 1, 2)[0]
    heard = b"", b""
    for _ in range(FLIGHTS):
        heard = second.shake(heard[1]), first.shake(heard[0])
    return first, second


@pytest.mark.slow
def test_a_key_is_private_and_never_replaced(sites, refused):
    assert (sites[0] / "site_0.key").stat().st_mode & 0o077 == 0
    assert "exists already" in refused("certificate site=0 out=tls0")


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(), (0, 3), (2048,), (2049,), (3, 100_000)])
@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_tensors_arrive_as_they_were_sealed(sites, shape, dtype):
    first, second = connected(sites)
    for sender, recipient in ((first, second), (second, first)):
        values = torch.randn(shape).to(dtype)
        arrived = torch.empty(shape, dtype=dtype)
        sealed = sender.seal(values)
        assert len(sealed) == sealed_size(values)
        assert recipient.open(sealed, arrived)
        assert torch.equal(values, arrived)


@pytest.mark.slow
def test_any_changed_byte_is_noticed(sites):
    for place in range(sealed_size(torch.zeros(2))):
        first, second = connected(sites)
        sealed = first.seal(torch.zeros(2))
        sealed[place] ^= 1
        assert not second.open(sealed, torch.empty(2))


def test_a_site_cannot_pose_as_another(sites):
    for ending in ("key", "crt"):
        shutil.copy(sites[2] / f"site_2.{ending}", sites[1] / f"site_1.{ending}")
    first, _ = connected(sites)
    assert first.distrusts_peer
    assert not first.is_open


def test_certificates_are_checked_before_they_are_used(sites, work):
    make_certificate(work / "old", 1, until=datetime.now(UTC) - timedelta(days=1))
    for source, words in (("old/site_1.crt", "rank 1.*expired"), ("tls0/site_2.crt", "rank 1 and rank 2 have one")):
        shutil.copy(source, sites[0] / "site_1.crt")
        with pytest.raises(InputError, match=words):
            sessions_for(sites[0], 0, 3)
    (sites[0] / "site_1.crt").unlink()
    with pytest.raises(InputError, match="certificate of rank 1"):
        sessions_for(sites[0], 0, 3)


@pytest.mark.slow
def test_the_wire_shows_no_config_and_no_model(sites, work):
    for out, keys in (("plain", ["", ""]), ("sealed", ["tls=tls0", "tls=tls1"])):
        ranks = finish(start_ranks([f"{MEDDLE} listen {LINE} out={out} {key}" for key in keys]))
        assert [rank.status for rank in ranks] == [0, 0], ranks
        sent = b"".join((work / f"sent{rank}").read_bytes() for rank in (0, 1))
        state = torch.load(work / out / "checkpoints/rank1-round000000060.pt")["model"][0].numpy()
        assert (b"logistic" in sent) == (out == "plain")
        assert (state.tobytes() in sent) == (out == "plain")
        for rank in (0, 1):
            (work / f"sent{rank}").unlink()
    assert solution(work / "plain").tolist() == solution(work / "sealed").tolist()


@pytest.mark.slow
@pytest.mark.parametrize("how", ["change", "replay"])
def test_meddling_ends_the_run_and_names_the_peer(sites, how):
    first, second = finish(start_ranks([f"{MEDDLE} {how} {LINE} out=a tls=tls{rank}" for rank in (0, 1)]))
    assert (first.status, second.status) == (1, 1)
    assert "from rank 1 in round" in first.errors
    assert "changed or replayed" in first.errors


@pytest.mark.slow
def test_every_site_names_the_one_with_a_wrong_certificate(sites, work):
    make_certificate(work / "new", 2)
    shutil.copytree("new", "tls2", dirs_exist_ok=True)
    ranks = finish(start_ranks([f"-m dptorch run out=a tls=tls{rank}" for rank in range(3)]))
    assert all(rank.status == 2 for rank in ranks), ranks
    assert all("certificate of rank 2 is not" in rank.errors for rank in ranks), ranks


@pytest.mark.slow
def test_a_resumed_run_keeps_tls_and_takes_no_site_without_it(sites, work):
    lines = [f"-m dptorch run {LINE} rounds=2 out=out{rank} tls=tls{rank}" for rank in (0, 1)]
    assert [rank.status for rank in finish(start_ranks(lines))] == [0, 0]
    ranks = finish(start_ranks(["-m dptorch run resume=true out=out0", "-m dptorch run resume=true out=out1 tls=null"]))
    assert all(rank.status == 2 for rank in ranks), ranks
    assert all("Rank 0 has tls, and rank 1 has not" in rank.errors for rank in ranks), ranks
