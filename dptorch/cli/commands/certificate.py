"""``dptorch certificate`` makes a site's private key and TLS certificate. It is run at that site."""

from pathlib import Path

from dptorch.cli.hydra.compose import compose
from dptorch.cli.hydra.overrides import Request
from dptorch.comm.transports.certificates import certificate_file, fingerprint, key_file, make_certificate
from dptorch.errors import InputError
from dptorch.tasks.world import World
from dptorch.training.reports.terminal import say


def certificate_command(request: Request, world: World) -> int:
    """Write the key and the certificate to ``out``, and print the fingerprint that the other sites must confirm."""
    config = compose(request)
    other_keys = set(request.keys) - {"site", "out"}
    if config.site is None or not config.out or other_keys:
        raise InputError("certificate takes site=K, counted from 0, and out=DIR, and nothing else.")
    folder = Path(config.out).expanduser()
    certificate = make_certificate(folder, config.site)
    say(
        f"Wrote {key_file(folder, config.site)}, which must never leave this site.",
        f"Wrote {certificate_file(folder, config.site)}, which holds until {certificate.not_valid_after_utc:%Y-%m-%d}.",
        "Send it to every other site, and confirm its SHA-256 fingerprint with them by another channel:",
        fingerprint(certificate),
    )
    return 0
