"""A WebSocket link to an `https://` address, as a reverse proxy would offer it."""

import ssl
from datetime import UTC, datetime, timedelta

from aiohttp import web
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from tidings.links import websocket


def write_certificate_for_localhost(file):
    key, name = Ed25519PrivateKey.generate(), x509.Name.from_rfc4514_string("CN=localhost")
    now, day = datetime.now(UTC), timedelta(days=1)
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
        .add_extension(x509.SubjectAlternativeName([x509.DNSName("localhost")]), critical=False)
        .sign(key, None)
    )
    file.write_bytes(
        certificate.public_bytes(Encoding.PEM)
        + key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
    )


async def test_a_proxys_certificate_must_be_one_that_the_system_trusts(
    bench, tmp_path, monkeypatch
):
    a, b = await bench.end("a"), await bench.end("b")
    write_certificate_for_localhost(certificate := tmp_path / "proxy.pem")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate)

    async def accept(request):
        return await websocket.accept(request, b.links.accept)

    proxy = web.Application()
    proxy.router.add_get("/peers/b/v1/link", accept)
    runner = web.AppRunner(proxy)
    await runner.setup()
    bench.push_async_callback(runner.cleanup)
    bench.callback(b.leave)
    await web.TCPSite(runner, "127.0.0.1", 0, ssl_context=context).start()
    url = f"https://localhost:{runner.addresses[0][1]}/peers/b"

    monkeypatch.setattr(websocket, "_public_authorities", ssl.create_default_context)
    assert await a.dial(url) is None
    monkeypatch.setenv("SSL_CERT_FILE", str(certificate))
    assert await a.dial(url) == b.id
